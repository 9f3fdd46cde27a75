/* Double-double operations on the small, row-major matrices that every rank holds. */
#include <stdint.h>

#include "double_double.h"

/* row -= weight * other. Entries are independent, so vectorizing the loop changes no bit. */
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

/* Replaces A, of which only the upper triangle is read, by its upper Cholesky factor. Returns 0 if there is none. */
EXPORT int cholesky(dd *A, int64_t order) {
    for (int64_t i = 0; i < order; i++) {
        dd *row = A + i * order;
        for (int64_t k = 0; k < i; k++) subtract_multiple(row + i, A[k * order + i], A + k * order + i, order - i);
        if (!(row[i].hi > 0 && row[i].hi <= DBL_MAX)) return 0;
        row[i] = dd_sqrt(row[i]);
        divide(row + i + 1, row[i], order - i - 1);
        for (int64_t k = 0; k < i; k++) row[k] = (dd){0, 0};
    }
    return 1;
}

/* Replaces P (order x width) by the solution of R' Y = P, with R upper triangular. */
EXPORT void solve_transposed(dd *P, const dd *R, int64_t order, int64_t width) {
    for (int64_t i = 0; i < order; i++) {
        for (int64_t k = 0; k < i; k++) subtract_multiple(P + i * width, R[k * order + i], P + k * width, width);
        divide(P + i * width, R[i * order + i], width);
    }
}
