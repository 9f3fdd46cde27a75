/* Inner products of a tile's columns in the square of the working precision.
 *
 * For float that is double. For double it is an offset accumulator: the sum starts at a power of two
 * that is at least twice any partial sum. Adding a product then rounds to a fixed grid, the step taken
 * is an exact difference, and one more fused operation recovers what was rounded away. That is four
 * operations a term instead of ten, for an error of some tens of u^2 times the two norms. */
#include "full_blocks.h"
#include "tile.h"

enum { MOST_LEFT = 3, MOST_RIGHT = 4 };

/* How many pairs of columns have room for their sums in registers. A lone sum would only wait for itself. */
enum { MOST_PAIRS = REGISTERS == 32 ? 12 : SINGLE ? 8 : 4 };

/* A power of two above the square root of x, with room to spare for a "unit" vector that is a little longer. */
INLINE double root_bound(double x) {
    uint64_t bits;
    x *= 1 + 0x1p-6;
    memcpy(&bits, &x, sizeof bits);
    bits = ((bits >> 52 & 0x7ff) + 1025) / 2 << 52;
    memcpy(&x, &bits, sizeof x);
    return x;
}

void bound_norms(Columns columns, count rows, double *bounds) {
    for (count j = 0; !SINGLE && j < columns.width; j++) {
        wide sums[STEP_VECTORS] = {{0}};
        for (count row = 0; row < rows; row += STEP_VECTORS * WIDE_LANES) {
            UNROLLED for (int v = 0; v < STEP_VECTORS; v++) {
                wide x = load_wide(columns.first + j * columns.stride + row + v * WIDE_LANES);
                sums[v] = multiply_add_wide(x, x, sums[v]);
            }
        }
        UNROLLED for (int v = 4; v < STEP_VECTORS; v++) sums[v - 4] += sums[v];
        quad parts;
        sum_lanes(sums, &parts);
        bounds[j] = root_bound(parts[0] + parts[1] + parts[2] + parts[3]);
    }
}

INLINE wide offset(const double *left_bound, const double *right_bound) {
    return splat_wide(SINGLE ? 0 : 2 * *left_bound * *right_bound);
}

INLINE void add_stretch(const int lefts, const int rights, wide high[][MOST_RIGHT], wide low[][MOST_RIGHT],
                        const real *a, const real *b, count stride, count rows, Lookahead *ahead) {
    const real *end = a + rows;
#if HAS_FULL_BLOCKS && !SINGLE
    if (rights == 4) {
        Fetches fetches = plan_fetches(ahead, rows / (6 * LANES), 6 * PRODUCT_COST * rights);
        for (; a < end; a += 6 * LANES, b += 6 * LANES) {
            ADD_EXTENDED_PRODUCTS(high[0], low[0], a, b, stride, 0);
            ADD_EXTENDED_PRODUCTS(high[0], low[0], a, b, stride, 2);
            ADD_EXTENDED_PRODUCTS(high[0], low[0], a, b, stride, 4);
            fetch(&fetches);
        }
        return;
    }
#endif
    Fetches fetches = plan_fetches(ahead, rows / WIDE_LANES, PRODUCT_COST * lefts * rights);
    for (; a < end; a += WIDE_LANES, b += WIDE_LANES) {
        wide held[MOST_LEFT];
        UNROLLED for (int i = 0; i < lefts; i++) held[i] = load_wide(a + i * stride);
        UNROLLED for (int j = 0; j < rights; j++) {
            wide other = load_wide(b + j * stride);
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
        fetch(&fetches);
    }
}

INLINE void product_block(const int lefts, const int rights, Columns left, Columns right, count rows,
                          const double *left_bounds, const double *right_bounds, Totals totals, Lookahead *ahead) {
    wide high[MOST_LEFT][MOST_RIGHT], low[MOST_LEFT][MOST_RIGHT] = {0};
    UNROLLED for (int i = 0; i < lefts; i++)
        UNROLLED for (int j = 0; j < MOST_RIGHT; j++)
            high[i][j] = j < rights ? offset(left_bounds + i, right_bounds + j) : splat_wide(0);

    /* The high parts lose nothing, so only the low ones start anew. */
    count row = 0;
    do {
        wide recent[MOST_LEFT][MOST_RIGHT] = {0};
        add_stretch(lefts, rights, high, recent, left.first + row, right.first + row, left.stride,
                    smaller(rows - row, STRETCH), ahead);
        UNROLLED for (int i = 0; i < lefts; i++)
            UNROLLED for (int j = 0; j < rights; j++) low[i][j] += recent[i][j];
    } while (is_another_stretch(row += STRETCH, rows));

    UNROLLED for (int i = 0; i < lefts; i++) {
        /* Without their offset the high parts lie on one grid, so their sum across lanes is exact. */
        UNROLLED for (int j = 0; j < rights; j++) high[i][j] -= offset(left_bounds + i, right_bounds + j);
        quad high_sums, low_sums;
        sum_lanes(high[i], &high_sums);
        sum_lanes(low[i], &low_sums);
        add_to_totals(totals_at(totals, i, 0), &high_sums, SINGLE ? NULL : &low_sums);
    }
}

INLINE void product_row(const int lefts, Columns left, Columns right, count rows, const double *left_bounds,
                        const double *right_bounds, Totals totals, Lookahead *ahead) {
    for (count j = 0, rights; j < right.width; j += rights) {
        rights = next_group(right.width - j, MOST_RIGHT);
        UNROLLED for (int size = 1; size <= MOST_RIGHT; size++)
            if (size == rights && lefts * size <= MOST_PAIRS)
                product_block(lefts, size, left, slice(right, j, size), rows, left_bounds, right_bounds + j,
                              totals_at(totals, 0, j), ahead);
    }
}

void add_extended_products(Columns left, Columns right, count rows, const double *left_bounds,
                           const double *right_bounds, Totals totals, Lookahead *ahead) {
    static const double ones[] = {1, 1, 1};
    if (right.width == 0) return;
    const count most = smaller(MOST_LEFT, MOST_PAIRS / smaller(right.width, MOST_RIGHT));
    for (count i = 0, lefts; i < left.width; i += lefts) {
        lefts = most == MOST_LEFT ? next_group(left.width - i, MOST_LEFT) : smaller(left.width - i, most);
        UNROLLED for (int size = 1; size <= MOST_LEFT; size++)
            if (size == lefts)
                product_row(size, slice(left, i, size), right, rows, left_bounds ? left_bounds + i : ones, right_bounds,
                            totals_at(totals, i, 0), ahead);
    }
}
