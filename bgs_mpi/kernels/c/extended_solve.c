/* Substitution with a triangular matrix on a tile, in the square of the working precision. */
#include "tile.h"

enum { VECTORS = REGISTERS == 32 ? 4 : 2 };

/* Column by column: the negated entries above the diagonal, then the diagonal's reciprocal. */
void pack_extended_solve(const dd *R, count width, dd *packed) {
    for (count j = 0; j < width; j++) {
        for (count i = 0; i < j; i++) *packed++ = dd_negate(R[i * width + j]);
        *packed++ = dd_divide((dd){1, 0}, R[j * width + j]);
    }
}

#if SINGLE

typedef wide extended;

INLINE extended exact_sum(wide a, wide b) { return a + b; }
INLINE extended add_product(extended sum, extended x, dd weight) {
    return multiply_add_wide(x, splat_wide(weight.hi), sum);
}
INLINE extended scale(extended x, dd weight) { return x * weight.hi; }
INLINE wide rounded(extended x) { return x; }

#else

typedef struct {
    wide hi, lo;
} extended;

INLINE extended exact_sum(wide a, wide b) {
    wide sum = a + b, from_b = sum - a;
    return (extended){sum, (a - (sum - from_b)) + (b - from_b)};
}

INLINE extended product(extended x, dd weight) {
    wide hi = splat_wide(weight.hi), lo = splat_wide(weight.lo), high = x.hi * hi;
    return (extended){high, multiply_add_wide(x.lo, hi, multiply_add_wide(x.hi, lo, fused(x.hi, hi, -high)))};
}

/* The sum is left unnormalized: after cancellation its low part may be the larger one. */
INLINE extended add_product(extended sum, extended x, dd weight) {
    extended term = product(x, weight), high = exact_sum(sum.hi, term.hi);
    return (extended){high.hi, sum.lo + (high.lo + term.lo)};
}

INLINE extended scale(extended x, dd weight) { return product(exact_sum(x.hi, x.lo), weight); }
INLINE wide rounded(extended x) { return x.hi + x.lo; }

#endif

void solve_extended(Columns target, Columns correction, const dd *packed, count rows, wide *work, Lookahead *ahead) {
    extended(*solved)[VECTORS] = (extended(*)[VECTORS])work;
    uintptr_t line = ahead->line;
    int lines = lines_per_step(ahead, (SINGLE ? 1 : 6) * VECTORS);
    for (count row = 0; row < rows; row += VECTORS * WIDE_LANES) {
        const dd *weight = packed;
        for (count j = 0; j < target.width; j++, weight++) {
            real *column = target.first + j * target.stride + row;
            const real *change = correction.first + j * correction.stride + row;
            extended sums[VECTORS];
            UNROLLED for (int v = 0; v < VECTORS; v++)
                sums[v] = exact_sum(load_wide(column + v * WIDE_LANES), load_wide(change + v * WIDE_LANES));
            for (count i = 0; i < j; i++, weight++) {
                UNROLLED for (int v = 0; v < VECTORS; v++) sums[v] = add_product(sums[v], solved[i][v], *weight);
                fetch_ahead(ahead, &line, &lines);
            }
            UNROLLED for (int v = 0; v < VECTORS; v++) {
                solved[j][v] = scale(sums[v], *weight);
                store_wide(column + v * WIDE_LANES, rounded(solved[j][v]));
            }
            fetch_ahead(ahead, &line, &lines);
        }
    }
    ahead->line = line;
}
