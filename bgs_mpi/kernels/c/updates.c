/* target = (target - against * C) / R on a tile, in the working precision. */
#include "tile.h"

enum { MOST_TARGETS = 6, MOST_VECTORS = 4 };

/* Each group of target columns gets its negated coefficients in the order in which it uses them: the rows
 * of C, the rows of R above the group, then the group's own triangle with reciprocals on the diagonal. */
void pack_update(const double *C, count against, const double *R, count width, real *packed) {
    for (count start = 0, targets; start < width; start += targets) {
        targets = next_group(width - start, MOST_TARGETS);
        for (count i = 0; i < against; i++)
            for (count j = start; j < start + targets; j++) *packed++ = (real)-C[i * width + j];
        for (count i = 0; R && i < start + targets; i++)
            for (count j = start; j < start + targets; j++)
                *packed++ = (real)(i == j ? 1 / R[i * width + j] : -R[i * width + j]);
    }
}

INLINE const real *accumulate(const int targets, const int vectors, vec sums[][MOST_VECTORS], Columns from, count row,
                              const real *weights, Lookahead *ahead) {
    Fetches fetches = plan_fetches(ahead, from.width, targets * vectors);
    const real *column = from.first + row;
    for (count i = from.width; i > 0; i--, column += from.stride, weights += targets) {
        vec held[MOST_VECTORS];
        UNROLLED for (int v = 0; v < vectors; v++) held[v] = load(column + v * LANES);
        UNROLLED for (int j = 0; j < targets; j++) {
            vec weight = splat(weights[j]);
            UNROLLED for (int v = 0; v < vectors; v++) sums[j][v] = multiply_add(held[v], weight, sums[j][v]);
        }
        fetch(&fetches);
    }
    return weights;
}

INLINE void update_group(const int targets, Columns target, Columns against, Columns solved, const real *packed,
                         int solve, count rows, Lookahead *ahead) {
    const int vectors = REGISTERS == 32 || targets <= 2 ? MOST_VECTORS : 2;
    for (count row = 0; row < rows; row += vectors * LANES) {
        /* Summing the products first, from zero, keeps many tiny terms from each rounding the target. */
        vec sums[MOST_TARGETS][MOST_VECTORS];
        UNROLLED for (int j = 0; j < targets; j++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[j][v] = splat(0);
        const real *weights = accumulate(targets, vectors, sums, against, row, packed, ahead);
        weights = accumulate(targets, vectors, sums, solved, row, weights, ahead);

        UNROLLED for (int j = 0; j < targets; j++) {
            UNROLLED for (int v = 0; v < vectors; v++) {
                real *at = target.first + j * target.stride + row + v * LANES;
                vec result = load(at) + sums[j][v];
                if (solve) {
                    result *= splat(weights[j * targets + j]);
                    UNROLLED for (int later = j + 1; later < targets; later++)
                        sums[later][v] = multiply_add(result, splat(weights[j * targets + later]), sums[later][v]);
                }
                store(at, result);
            }
        }
    }
}

void apply_update(Columns target, Columns against, const real *packed, int solve, count rows, Lookahead *ahead) {
    for (count start = 0, targets; start < target.width; start += targets) {
        targets = next_group(target.width - start, MOST_TARGETS);
        Columns group = slice(target, start, targets), solved = slice(target, 0, solve ? start : 0);
        UNROLLED for (int size = 1; size <= MOST_TARGETS; size++) {
            if (size == targets && solve) update_group(size, group, against, solved, packed, 1, rows, ahead);
            if (size == targets && !solve) update_group(size, group, against, solved, packed, 0, rows, ahead);
        }
        packed += (against.width + (solve ? start + targets : 0)) * targets;
    }
}
