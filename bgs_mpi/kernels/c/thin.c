/* A substitution and a product with one or two columns each, as when vectors come one at a time.
 *
 * Such work waits for the other columns, even if they are in the second-level cache. So the product follows the
 * substitution strip by strip, while they are still in the first. */
#include "tile.h"

enum { MOST_VECTORS = REGISTERS == 32 ? 2 * STEP_VECTORS : STEP_VECTORS };

INLINE void substitute(const int targets, const int vectors, real *column, count stride, count terms,
                       const real *weights) {
    vec sums[THIN][MOST_VECTORS] = {0};
    for (const real *end = weights + terms * targets; weights < end; weights += targets, column += stride) {
        UNROLLED for (int v = 0; v < vectors; v++) {
            vec entries = load_once(column + v * LANES, targets);
            UNROLLED for (int j = 0; j < targets; j++)
                sums[j][v] = multiply_add(entries, splat(weights[j]), sums[j][v]);
        }
    }
    UNROLLED for (int v = 0; v < vectors; v++, column += LANES) {
        vec first = (sums[0][v] + load(column)) * weights[0];
        store(column, first);
        if (targets == 1) continue;
        vec second = multiply_add(first, splat(weights[1]), sums[1][v]) + load(column + stride);
        store(column + stride, second * weights[3]);
    }
}

INLINE void multiply(const int rights, const int vectors, const real *left, count stride, count lefts,
                     const real *right, vec *sums) {
    vec held[THIN][MOST_VECTORS];
    UNROLLED for (int j = 0; j < rights; j++)
        UNROLLED for (int v = 0; v < vectors; v++) held[j][v] = load(right + j * stride + v * LANES);
    for (vec *end = sums + lefts * rights; sums < end; sums += rights, left += stride) {
        vec recent[THIN] = {0};
        UNROLLED for (int v = 0; v < vectors; v++) {
            vec entries = load_once(left + v * LANES, rights);
            UNROLLED for (int j = 0; j < rights; j++) recent[j] = multiply_add(entries, held[j][v], recent[j]);
        }
        UNROLLED for (int j = 0; j < rights; j++) sums[j] += recent[j];
    }
}

/* Returns the first row that is left. */
INLINE count run_strips(const int vectors, const Thin work, count row, count rows) {
    const count stride = work.left.stride;
    for (; row + vectors * LANES <= rows; row += vectors * LANES) {
        UNROLLED for (int size = 1; size <= THIN; size++)
            if (size == work.targets)
                substitute(size, vectors, work.against.first + row, stride, work.against.width, work.packed);
        UNROLLED for (int size = 1; size <= THIN; size++)
            if (size == work.right.width)
                multiply(size, vectors, work.left.first + row, stride, work.left.width, work.right.first + row,
                         work.sums);
    }
    return row;
}

void run_thin(Thin work, count rows) {
    count done = run_strips(MOST_VECTORS, work, 0, rows);
    if ((int)MOST_VECTORS > STEP_VECTORS) run_strips(STEP_VECTORS, work, done, rows);
}

void collect_thin(vec *sums, count lefts, count rights, Totals totals) {
    for (count i = 0; i < lefts; i++, sums += rights) {
        quad high;
        sum_lanes((wide[4]){fold(sums[0]), rights == 2 ? fold(sums[1]) : (wide){0}}, &high);
        add_to_totals(totals_at(totals, i, 0), &high, NULL);
        sums[0] = sums[rights - 1] = splat(0);
    }
}
