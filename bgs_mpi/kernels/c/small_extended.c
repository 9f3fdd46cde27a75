/* The small, row-major matrices that every rank holds, in double-double. An entry is `parts` of those: 2 if complex.
 * Nothing is summed across vector lanes, so all instruction sets give the same bits. The contracts are those of
 * Arithmetic, in arithmetic.py. */
#include <stdint.h>
#include <string.h>

#include "double_double.h"

enum { PLAIN, CONJUGATE };

enum { RUN = 32 };
#define FOR_RUN(k) _Pragma("GCC unroll 1") for (int k = 0; k < RUN; k++)

/* dd_less_product for a run of numbers, in three stages. As one, its chain of operations is too long for a processor
 * to overlap with the next. */
INLINE void subtract_from_run(dd *restrict row, dd weight, const dd *restrict other) {
    double high[RUN], middle[RUN], low[RUN];
    FOR_RUN(k) {
        dd product = dd_multiply(weight, other[k]);
        high[k] = -product.hi, low[k] = -product.lo;
    }
    FOR_RUN(k) {
        dd highs = two_sum(row[k].hi, high[k]), lows = two_sum(row[k].lo, low[k]);
        high[k] = highs.hi, middle[k] = highs.lo + lows.hi, low[k] = lows.lo;
    }
    FOR_RUN(k) {
        dd sum = quick_two_sum(high[k], middle[k]);
        row[k] = quick_two_sum(sum.hi, sum.lo + low[k]);
    }
}

/* row -= weight * other, for that many entries */
INLINE void subtract_multiple(dd *restrict row, const dd *weight, int conjugate, const dd *restrict other,
                              int64_t entries, int64_t parts) {
    dd a = weight[0], b = conjugate ? dd_negate(weight[parts - 1]) : weight[parts - 1];
    const int64_t in_runs = entries * parts / RUN * RUN;
    for (int64_t j = 0; j < in_runs; j += RUN) subtract_from_run(row + j, a, other + j);
    for (int64_t j = in_runs; j < entries * parts; j++) row[j] = dd_less_product(row[j], a, other[j]);
    for (int64_t j = 0; parts == 2 && j < 2 * entries; j += 2) {
        row[j] = dd_less_product(row[j], dd_negate(b), other[j + 1]);
        row[j + 1] = dd_less_product(row[j + 1], b, other[j]);
    }
}

INLINE void divide(dd *row, dd pivot, int64_t number) {
    for (int64_t j = 0; j < number; j++) row[j] = dd_divide(row[j], pivot);
}

/* Replaces P (order x width) by the solution of R Y = P, where R is upper triangular with a real diagonal. */
EXPORT void solve(dd *P, const dd *R, int64_t order, int64_t width, int64_t parts) {
    int64_t step = width * parts;
    for (int64_t i = order - 1; i >= 0; i--) {
        for (int64_t k = i + 1; k < order; k++)
            subtract_multiple(P + i * step, R + (i * order + k) * parts, PLAIN, P + k * step, width, parts);
        divide(P + i * step, R[(i * order + i) * parts], step);
    }
}

/* Continues a Cholesky factorization whose first `done` rows are given. Returns 0 at a pivot not above `least`. */
EXPORT int64_t pythagorean_extended(dd *M, int64_t done, int64_t rows, int64_t width, const double *least,
                                    int64_t parts) {
    int64_t step = width * parts;
    for (int64_t column = 0; done + column < rows; column++) {
        dd *row = M + (done + column) * step, *pivot = row + column * parts;
        for (const dd *above = M + column * parts; above < row; above += step)
            subtract_multiple(pivot, above, CONJUGATE, above, width - column, parts);
        dd square = *pivot;
        if (!(square.hi > *least * *least && square.hi <= DBL_MAX)) return 0;
        memset(row, 0, (column + 1) * parts * sizeof *row);
        *pivot = dd_sqrt(square);
        divide(pivot + parts, *pivot, step - (column + 1) * parts);
    }
    return 1;
}
