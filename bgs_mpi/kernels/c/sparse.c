/* Products of a real, square, sparse matrix with a column-major block, written where they are needed. */
#include <stdint.h>
#include <string.h>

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

typedef double pair __attribute__((vector_size(2 * sizeof(double))));

INLINE pair load_pair(const double *from) {
    pair entries;
    memcpy(&entries, from, sizeof entries);
    return entries;
}

enum { PAIRS = 8, STRETCH = 2 * PAIRS };

/* Adds one diagonal's terms for `used` rows. The first is in that column, which may lie outside the matrix. */
INLINE void add_diagonal(pair sums[PAIRS], const double *entries, const double *x, int64_t column, int64_t used,
                         int64_t order) {
    if (used == STRETCH && column >= 0 && column + STRETCH <= order) {
        for (int k = 0; k < PAIRS; k++) sums[k] += load_pair(entries + 2 * k) * load_pair(x + column + 2 * k);
        return;
    }
    double terms[STRETCH] = {0};
    for (int64_t i = column < 0 ? -column : 0; i < used && column + i < order; i++)
        terms[i] = entries[i] * x[column + i];
    for (int k = 0; k < PAIRS; k++) sums[k] += load_pair(terms + 2 * k);
}

/* diagonals[d * rows + i] is the entry in row i and column i + offsets[d]. */
EXPORT void diagonal_product(const int64_t *offsets, const double *diagonals, int64_t count, int64_t rows,
                             int64_t width, const double *X, double *restrict out) {
    for (int64_t first = 0; first < rows; first += STRETCH) {
        int64_t used = rows - first < STRETCH ? rows - first : STRETCH;
        for (int64_t j = 0; j < width; j++) {
            pair sums[PAIRS] = {0};
            for (int64_t d = 0; d < count; d++)
                add_diagonal(sums, diagonals + d * rows + first, X + j * rows, first + offsets[d], used, rows);
            double last_rows[STRETCH], *place = out + j * rows + first, *to = used == STRETCH ? place : last_rows;
            for (int k = 0; k < PAIRS; k++) memcpy(to + 2 * k, &sums[k], sizeof(pair));
            if (used < STRETCH) memcpy(place, last_rows, used * sizeof(double));
        }
    }
}
