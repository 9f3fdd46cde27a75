/* Inner products of a tile's columns in the square of the working precision.
 *
 * For float that is double. For double it is an offset accumulator: the sum starts at a power of two
 * that is at least twice any partial sum. Adding a product then rounds to a fixed grid, the step taken
 * is an exact difference, and one more fused operation recovers what was rounded away. That is four
 * operations a term instead of ten, for an error of some tens of u^2 times the norms in one stretch. */
#include "tile.h"

enum { MOST_LEFT = REGISTERS == 32 ? 3 : SINGLE ? 2 : 1, MOST_RIGHT = 4 };
/* The error grows with the number of terms that a lane takes between restarts. */
enum { STRETCH = (SINGLE ? 256 : 32) * WIDE_LANES };

/* A power of two above the square root of x. */
INLINE double root_bound(double x) {
    uint64_t bits;
    x *= 1 + 0x1p-40;
    memcpy(&bits, &x, sizeof bits);
    bits = ((bits >> 52 & 0x7ff) + 1025) / 2 << 52;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* Powers of two above the norms of up to four columns. */
INLINE void bound_norms(const int width, Columns columns, count rows, double *bounds) {
    if (SINGLE) return;
    wide even[4] = {{0}}, odd[4] = {{0}};
    for (count row = 0; row < rows; row += 2 * WIDE_LANES) {
        UNROLLED for (int j = 0; j < width; j++) {
            const real *at = columns.first + j * columns.stride + row;
            wide x = load_wide(at), y = load_wide(at + WIDE_LANES);
            even[j] = multiply_add_wide(x, x, even[j]);
            odd[j] = multiply_add_wide(y, y, odd[j]);
        }
    }
    quad squares;
    sum_lanes((wide[4]){even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3]}, &squares);
    UNROLLED for (int j = 0; j < width; j++) bounds[j] = root_bound(squares[j]);
}

INLINE wide offset(const double *left_bound, const double *right_bound) {
    return splat_wide(SINGLE ? 0 : 2 * *left_bound * *right_bound);
}

INLINE void product_block(const int lefts, const int rights, Columns left, Columns right, count rows,
                          const double *left_bounds, const double *right_bounds, Totals totals, Lookahead *ahead) {
    wide high[MOST_LEFT][MOST_RIGHT], low[MOST_LEFT][MOST_RIGHT];
    UNROLLED for (int i = 0; i < lefts; i++) {
        UNROLLED for (int j = 0; j < MOST_RIGHT; j++) {
            high[i][j] = j < rights ? offset(left_bounds + i, right_bounds + j) : splat_wide(0);
            low[i][j] = splat_wide(0);
        }
    }

    uintptr_t line = ahead->line;
    int lines = lines_per_step(ahead, (SINGLE ? 1 : 2) * lefts * rights);
    const real *a = left.first, *b = right.first;
    for (const real *end = a + rows; a < end; a += WIDE_LANES, b += WIDE_LANES) {
        wide held[MOST_LEFT];
        UNROLLED for (int i = 0; i < lefts; i++) held[i] = load_wide(a + i * left.stride);
        UNROLLED for (int j = 0; j < rights; j++) {
            wide other = load_wide(b + j * right.stride);
            UNROLLED for (int i = 0; i < lefts; i++) {
                if (SINGLE) {
                    high[i][j] = multiply_add_wide(held[i], other, high[i][j]);
                } else {
                    wide next = fused(held[i], other, high[i][j]);
                    low[i][j] += fused(held[i], other, high[i][j] - next);
                    high[i][j] = next;
                }
            }
        }
        fetch_ahead(ahead, &line, &lines);
    }
    ahead->line = line;

    UNROLLED for (int i = 0; i < lefts; i++) {
        /* Without their offset the high parts lie on one grid, so their sum across lanes is exact. */
        UNROLLED for (int j = 0; j < rights; j++) high[i][j] -= offset(left_bounds + i, right_bounds + j);
        quad high_sums, low_sums;
        sum_lanes(high[i], &high_sums);
        sum_lanes(low[i], &low_sums);
        add_to_totals(totals_at(totals, i, 0), &high_sums, SINGLE ? NULL : &low_sums);
    }
}

INLINE void product_row(const int lefts, Columns left, Columns right, count rows, Totals totals,
                        const double *right_bounds, Lookahead *ahead) {
    double left_bounds[MOST_LEFT];
    bound_norms(lefts, left, rows, left_bounds);
    for (count j = 0, rights; j < right.width; j += rights) {
        rights = next_group(right.width - j, MOST_RIGHT);
        UNROLLED for (int size = 1; size <= MOST_RIGHT; size++)
            if (size == rights)
                product_block(lefts, size, left, slice(right, j, size), rows, left_bounds, right_bounds + j,
                              totals_at(totals, 0, j), ahead);
    }
}

static void add_stretch(Columns left, Columns right, count rows, Totals totals, double *bounds, Lookahead *ahead) {
    count j = 0;
    for (; j + 4 <= right.width; j += 4) bound_norms(4, slice(right, j, 4), rows, bounds + j);
    for (; j < right.width; j++) bound_norms(1, slice(right, j, 1), rows, bounds + j);

    for (count i = 0, lefts; i < left.width; i += lefts) {
        lefts = next_group(left.width - i, MOST_LEFT);
        UNROLLED for (int size = 1; size <= MOST_LEFT; size++)
            if (size == lefts)
                product_row(size, slice(left, i, size), right, rows, totals_at(totals, i, 0), bounds, ahead);
    }
}

void add_extended_products(Columns left, Columns right, count rows, Totals totals, double *bounds, Lookahead *ahead) {
    for (; rows > 0; rows -= STRETCH, left.first += STRETCH, right.first += STRETCH)
        add_stretch(left, right, smaller(rows, STRETCH), totals, bounds, ahead);
}
