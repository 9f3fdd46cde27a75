/* Inner products of a tile's columns in the working precision. */
#include "full_blocks.h"
#include "tile.h"

enum { MOST_LEFT = REGISTERS == 32 ? 6 : 3, QUAD = 4, MOST_RIGHT = REGISTERS == 32 ? 2 * QUAD : QUAD };

/* The shorter side stays in registers. */
INLINE void add_vector_products(const int lefts, const int rights, vec sums[][MOST_RIGHT], const real *a, const real *b,
                                count stride) {
    const int hold_left = lefts < rights, fewer = hold_left ? lefts : rights, more = lefts + rights - fewer;
    vec held[QUAD];
    UNROLLED for (int k = 0; k < fewer; k++) held[k] = load((hold_left ? a : b) + k * stride);
    UNROLLED for (int n = 0; n < more; n++) {
        vec other = load_once((hold_left ? b : a) + n * stride, fewer);
        UNROLLED for (int k = 0; k < fewer; k++) {
            vec *sum = hold_left ? &sums[k][n] : &sums[n][k];
            *sum = multiply_add(held[k], other, *sum);
        }
    }
}

INLINE void sum_stretch(const int lefts, const int rights, vec sums[][MOST_RIGHT], const real *a, const real *b,
                        count stride, count rows, Lookahead *ahead) {
    UNROLLED for (int i = 0; i < lefts; i++)
        UNROLLED for (int j = 0; j < MOST_RIGHT; j++) sums[i][j] = splat(0);
    const real *end = a + rows;
#if HAS_FULL_BLOCKS
    if (lefts == 3 && rights == 4) {
        Fetches fetches = plan_fetches(ahead, rows / (3 * LANES), 3 * lefts * rights);
        for (; a < end; a += 3 * LANES, b += 3 * LANES) {
            ADD_FULL_PRODUCTS(sums, a, b, stride, 0);
            ADD_FULL_PRODUCTS(sums, a, b, stride, 1);
            ADD_FULL_PRODUCTS(sums, a, b, stride, 2);
            fetch(&fetches);
        }
        return;
    }
#endif
    Fetches fetches = plan_fetches(ahead, rows / LANES, lefts * rights);
    for (; a < end; a += LANES, b += LANES) {
        add_vector_products(lefts, rights, sums, a, b, stride);
        fetch(&fetches);
    }
}

INLINE void product_block(const int lefts, const int rights, Columns left, Columns right, count rows, Totals totals,
                          Lookahead *ahead) {
    vec sums[MOST_LEFT][MOST_RIGHT];
    volatile vec earlier[MOST_LEFT][MOST_RIGHT]; /* in memory, as there are no registers to spare */
    for (count row = 0;; row += STRETCH) {
        sum_stretch(lefts, rights, sums, left.first + row, right.first + row, left.stride, smaller(rows - row, STRETCH),
                    ahead);
        UNROLLED for (int i = 0; i < lefts; i++)
            UNROLLED for (int j = 0; j < rights; j++)
                if (row > 0) sums[i][j] += earlier[i][j];
        if (!is_another_stretch(row + STRETCH, rows)) break;
        UNROLLED for (int i = 0; i < lefts; i++)
            UNROLLED for (int j = 0; j < rights; j++) earlier[i][j] = sums[i][j];
    }

    UNROLLED for (int i = 0; i < lefts; i++)
        UNROLLED for (int j = 0; j < rights; j += QUAD) {
            const vec *four = sums[i] + j;
            quad high;
            sum_lanes((wide[QUAD]){fold(four[0]), fold(four[1]), fold(four[2]), fold(four[3])}, &high);
            add_to_totals(totals_at(totals, i, j), &high, NULL);
        }
}

/* The left columns stay in the first-level cache while the right ones pass by. */
INLINE void product_row(const int lefts, Columns left, Columns right, count rows, count from, Totals totals,
                        Lookahead *ahead) {
    for (count j = from, rights; j < right.width; j += rights) {
        rights = next_group(right.width - j, QUAD);
        UNROLLED for (int size = 1; size <= QUAD; size++)
            if (size == rights)
                product_block(lefts, size, left, slice(right, j, size), rows, totals_at(totals, 0, j), ahead);
    }
}

/* Two groups of right columns and the left ones would not fit that cache together. So all the right ones stay there,
 * while the left ones pass by once. Returns how many of those it has done. */
INLINE count product_column(const int rights, Columns left, Columns right, count rows, Totals totals,
                            Lookahead *ahead) {
    const int lefts = MOST_LEFT * QUAD / rights;
    count i = 0;
    for (; i + lefts <= left.width; i += lefts)
        product_block(lefts, rights, slice(left, i, lefts), right, rows, totals_at(totals, i, 0), ahead);
    return i;
}

void add_products(Columns left, Columns right, count rows, count diagonal, Totals totals, Lookahead *ahead) {
    count i = 0;
    UNROLLED for (int size = QUAD + 1; size <= MOST_RIGHT; size++)
        if (size == right.width) i = product_column(size, left, right, rows, totals, ahead);
    for (count lefts; i < left.width; i += lefts) {
        lefts = next_group(left.width - i, MOST_LEFT);
        UNROLLED for (int size = 1; size <= MOST_LEFT; size++)
            if (size == lefts)
                product_row(size, slice(left, i, size), right, rows, larger(0, i - diagonal),
                            totals_at(totals, i, 0), ahead);
    }
}
