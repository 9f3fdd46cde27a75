/* Inner products of a tile's columns in the working precision. */
#include "tile.h"

enum { MOST_LEFT = REGISTERS == 32 ? 6 : 3, MOST_RIGHT = 4 };

INLINE void product_block(const int lefts, const int rights, Columns left, Columns right, count rows, Totals totals,
                          Lookahead *ahead) {
    vec sums[MOST_LEFT][MOST_RIGHT];
    UNROLLED for (int i = 0; i < lefts; i++)
        UNROLLED for (int j = 0; j < MOST_RIGHT; j++) sums[i][j] = splat(0);

    Fetches fetches = plan_fetches(ahead, rows / LANES, lefts * rights);
    const real *a = left.first, *b = right.first;
    for (const real *end = a + rows; a < end; a += LANES, b += LANES) {
        /* The shorter side stays in registers. */
        vec held[MOST_RIGHT];
        const int hold_left = lefts < rights, fewer = hold_left ? lefts : rights, more = lefts + rights - fewer;
        UNROLLED for (int k = 0; k < fewer; k++)
            held[k] = load(hold_left ? a + k * left.stride : b + k * left.stride);
        UNROLLED for (int n = 0; n < more; n++) {
            vec other = load(hold_left ? b + n * left.stride : a + n * left.stride);
            UNROLLED for (int k = 0; k < fewer; k++) {
                vec *sum = hold_left ? &sums[k][n] : &sums[n][k];
                *sum = multiply_add(held[k], other, *sum);
            }
        }
        fetch(&fetches);
    }

    UNROLLED for (int i = 0; i < lefts; i++) {
        quad high;
        sum_lanes((wide[4]){fold(sums[i][0]), fold(sums[i][1]), fold(sums[i][2]), fold(sums[i][3])}, &high);
        add_to_totals(totals_at(totals, i, 0), &high, NULL);
    }
}

/* The left columns stay in the first-level cache while the right ones pass by. */
INLINE void product_row(const int lefts, Columns left, Columns right, count rows, count from, Totals totals,
                        Lookahead *ahead) {
    for (; rows > 0; rows -= STRETCH, left.first += STRETCH, right.first += STRETCH) {
        for (count j = from, rights; j < right.width; j += rights) {
            rights = next_group(right.width - j, MOST_RIGHT);
            UNROLLED for (int size = 1; size <= MOST_RIGHT; size++)
                if (size == rights)
                    product_block(lefts, size, left, slice(right, j, size), smaller(rows, STRETCH),
                                  totals_at(totals, 0, j), ahead);
        }
    }
}

void add_products(Columns left, Columns right, count rows, count diagonal, Totals totals, Lookahead *ahead) {
    for (count i = 0, lefts; i < left.width; i += lefts) {
        lefts = next_group(left.width - i, MOST_LEFT);
        UNROLLED for (int size = 1; size <= MOST_LEFT; size++)
            if (size == lefts)
                product_row(size, slice(left, i, size), right, rows, larger(0, i - diagonal),
                            totals_at(totals, i, 0), ahead);
    }
}
