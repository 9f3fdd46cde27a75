/* Substitution with a triangular matrix on a tile, in the square of the working precision. */
#include "tile.h"

/* Column by column: the negated entries above the diagonal, then the diagonal's reciprocal. */
void pack_extended_solve(const dd *R, count width, dd *packed) {
    for (count j = 0; j < width; j++) {
        for (count i = 0; i < j; i++) *packed++ = dd_negate(R[i * width + j]);
        *packed++ = dd_divide((dd){1, 0}, R[j * width + j]);
    }
}

#if SINGLE

INLINE extended add_product(extended sum, extended x, dd weight) {
    return add_exact_product(sum, x.hi, splat_wide(weight.hi));
}

INLINE extended scale(extended sum, dd weight) { return (extended){sum.hi * weight.hi, {0}}; }

#else

INLINE extended add_product(extended sum, extended x, dd weight) {
    wide hi = splat_wide(weight.hi), lo = splat_wide(weight.lo);
    /* The small terms are gathered first, so that the running low part waits for just one addition. */
    extended step = product_and_sum(sum.hi, x.hi, hi);
    return (extended){step.hi, sum.lo + multiply_add_wide(x.lo, hi, multiply_add_wide(x.hi, lo, step.lo))};
}

INLINE extended scale(extended sum, dd weight) {
    extended x = exact_sum(sum.hi, sum.lo);
    wide hi = splat_wide(weight.hi), lo = splat_wide(weight.lo), high = x.hi * hi;
    return (extended){high, multiply_add_wide(x.lo, hi, multiply_add_wide(x.hi, lo, fused(x.hi, hi, -high)))};
}

#endif

void solve_extended(Columns target, Columns correction, const dd *packed, count rows, wide *work, Lookahead *ahead) {
    extended(*solved)[STEP_VECTORS] = (extended(*)[STEP_VECTORS])work;
    for (count row = 0; row < rows; row += STEP_VECTORS * WIDE_LANES) {
        const dd *weight = packed;
        Fetches fetches = plan_fetches(ahead, target.width * (target.width + 1) / 2, SOLVE_COST * STEP_VECTORS);
        for (count j = 0; j < target.width; j++, weight++) {
            real *column = target.first + j * target.stride + row;
            const real *change = correction.first + j * correction.stride + row;
            extended sums[STEP_VECTORS];
            UNROLLED for (int v = 0; v < STEP_VECTORS; v++)
                sums[v] = exact_sum(load_wide(column + v * WIDE_LANES), load_wide(change + v * WIDE_LANES));
            for (count i = 0; i < j; i++, weight++) {
                UNROLLED for (int v = 0; v < STEP_VECTORS; v++) sums[v] = add_product(sums[v], solved[i][v], *weight);
                fetch(&fetches);
            }
            UNROLLED for (int v = 0; v < STEP_VECTORS; v++) {
                solved[j][v] = scale(sums[v], *weight);
                store_wide(column + v * WIDE_LANES, solved[j][v].hi + solved[j][v].lo);
            }
            fetch(&fetches);
        }
    }
}
