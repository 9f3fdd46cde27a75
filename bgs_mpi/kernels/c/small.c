/* Operations on the small, row-major matrices that every rank holds. None sums across vector lanes, so all
 * instruction sets give the same bits. Their contracts are those of Arithmetic, in arithmetic.py. */
#include <stdint.h>
#include <string.h>

#include "double_double.h"

/* row -= weight * other */
INLINE void subtract_multiple(dd *restrict row, dd weight, const dd *restrict other, int64_t width) {
    for (int64_t j = 0; j < width; j++) row[j] = dd_less_product(row[j], weight, other[j]);
}

INLINE void divide(dd *row, dd pivot, int64_t width) {
    for (int64_t j = 0; j < width; j++) row[j] = dd_divide(row[j], pivot);
}

/* A (rows x width) -= W' Z, where W and Z have `depth` rows. */
EXPORT void downdate(dd *A, const dd *W, const dd *Z, int64_t depth, int64_t rows, int64_t width) {
    for (int64_t k = 0; k < depth; k++)
        for (int64_t i = 0; i < rows; i++) subtract_multiple(A + i * width, W[k * rows + i], Z + k * width, width);
}

/* Replaces P (order x width) by the solution of R Y = P, with R upper triangular. */
EXPORT void solve(dd *P, const dd *R, int64_t order, int64_t width) {
    for (int64_t i = order - 1; i >= 0; i--) {
        for (int64_t k = i + 1; k < order; k++)
            subtract_multiple(P + i * width, R[i * order + k], P + k * width, width);
        divide(P + i * width, R[i * order + i], width);
    }
}

/* Continues a Cholesky factorization whose first `done` rows are given. Returns 0 at a pivot not above `least`. */
EXPORT int64_t pythagorean_extended(dd *M, int64_t done, int64_t rows, int64_t width, const double *least) {
    for (int64_t k = 0; k < rows; k++) {
        dd *row = M + k * width;
        int64_t column = k - done;
        if (column >= 0) {
            if (!(row[column].hi > *least * *least && row[column].hi <= DBL_MAX)) return 0;
            row[column] = dd_sqrt(row[column]);
            divide(row + column + 1, row[column], width - column - 1);
            memset(row, 0, column * sizeof *row);
        }
        for (int64_t i = column < 0 ? 0 : column + 1; done + i < rows; i++)
            subtract_multiple(M + (done + i) * width, row[i], row, width);
    }
    return 1;
}

/* The rest is in double. For narrow blocks, one call here costs less than the several that LAPACK needs. */
enum { NARROW = 32 };

EXPORT int64_t pythagorean(double *M, int64_t done, int64_t rows, int64_t width, const double *least) {
    for (int64_t i = 0; done + i < rows; i++) {
        double *row = M + (done + i) * width, sums[NARROW] = {0};
        for (const double *above = M; above < row; above += width)
            for (int64_t j = 0; j < width; j++) sums[j] += above[i] * above[j];
        double square = row[i] - sums[i], pivot = sqrt(square);
        if (!(square > *least * *least && square <= DBL_MAX)) return 0;
        for (int64_t j = 0; j < width; j++) row[j] = j < i ? 0 : j == i ? pivot : (row[j] - sums[j]) / pivot;
    }
    return 1;
}

EXPORT double squared_condition(const double *F, int64_t rows, int64_t width) {
    const double *T = F + (rows - width) * width;
    double total = 0, squares[NARROW] = {0};
    for (int64_t i = 0; i < rows; i++)
        for (int64_t j = 0; j < width; j++) squares[j] += F[i * width + j] * F[i * width + j];
    for (int64_t i = 0; i < width; i++) {
        double row[NARROW] = {0}; /* of the inverse of T, times the norm of column i */
        row[i] = sqrt(squares[i]);
        for (int64_t k = i; k < width; k++) {
            double entry = row[k] / T[k * width + k];
            for (int64_t j = k + 1; j < width; j++) row[j] -= entry * T[k * width + j];
            total += entry * entry;
        }
    }
    return total;
}

EXPORT double squared_distance(const double *M, int64_t rows, int64_t width) {
    double total = 0;
    for (int64_t i = 0; i < rows; i++) {
        for (int64_t j = 0; j < width; j++) {
            double entry = M[i * width + j] - (i - j == rows - width);
            total += entry * entry;
        }
    }
    return total;
}
