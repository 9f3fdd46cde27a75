/* Products of a real, square, sparse matrix with a column-major block, written where they are needed. */
#include <stdint.h>

#include "double_double.h"

INLINE void multiply(const int width, const int32_t *starts, const int32_t *columns, const double *values,
                     int64_t rows, const double *X, double *restrict out) {
    for (int64_t i = 0, k = starts[0]; i < rows; i++) {
        double sums[4] = {0};
        for (int64_t end = starts[i + 1]; k < end; k++)
            for (int j = 0; j < width; j++) sums[j] += values[k] * X[j * rows + columns[k]];
        for (int j = 0; j < width; j++) out[j * rows + i] = sums[j];
    }
}

/* Four columns share each pass over it. */
EXPORT void compressed_product(const int32_t *starts, const int32_t *columns, const double *values, int64_t rows,
                           int64_t width, const double *X, double *out) {
    int64_t j = 0;
    for (; j + 4 <= width; j += 4) multiply(4, starts, columns, values, rows, X + j * rows, out + j * rows);
    for (; j < width; j++) multiply(1, starts, columns, values, rows, X + j * rows, out + j * rows);
}

/* diagonals[d * rows + i] is the entry in row i and column i + offsets[d]. */
EXPORT void diagonal_product(const int64_t *offsets, const double *diagonals, int64_t count, int64_t rows,
                             int64_t width, const double *X, double *restrict out) {
    enum { STRETCH = 64 };
    for (int64_t first = 0; first < rows; first += STRETCH) {
        int64_t last = first + STRETCH < rows ? first + STRETCH : rows;
        for (int64_t j = 0; j < width; j++) {
            for (int64_t i = first; i < last; i++) out[j * rows + i] = 0;
            for (int64_t d = 0; d < count; d++) {
                int64_t offset = offsets[d], start = first < -offset ? -offset : first;
                int64_t stop = last < rows - offset ? last : rows - offset;
                for (int64_t i = start; i < stop; i++)
                    out[j * rows + i] += diagonals[d * rows + i] * X[j * rows + i + offset];
            }
        }
    }
}
