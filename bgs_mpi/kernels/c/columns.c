/* Taking in the caller's columns: one pass that copies them and finds their sizes. */
#include "tile.h"

#if SINGLE
typedef int32_t bits;
#define MAGNITUDE INT32_MAX
#else
typedef int64_t bits;
#define MAGNITUDE INT64_MAX
#endif

/* Without its sign a number orders like the integer of its bits, and NaN comes last. */
INLINE bits largest(const real *x, count n, bits so_far) {
    for (count i = 0; i < n; i++) {
        bits magnitude;
        memcpy(&magnitude, x + i, sizeof magnitude);
        magnitude &= MAGNITUDE;
        so_far = magnitude > so_far ? magnitude : so_far;
    }
    return so_far;
}

INLINE void gather(real *restrict to, const real *restrict from, count rows, count step, const count parts) {
    for (count i = 0; i < rows; i++)
        for (count part = 0; part < parts; part++) to[i * parts + part] = from[i * step + part];
}

/* Copies `from`, whose steps are in reals, into the column-major `to`, unless they are the same array.
 * sizes[j], which must start as zero, becomes the largest real or imaginary part of column j, or NaN. */
EXPORT void take_columns(real *to, const real *from, int64_t rows, int64_t width, int64_t parts, int64_t row_step,
                         int64_t column_step, bits *sizes) {
    /* A run of a column must stay in cache from the scan to the copy, and rows from one column to the next. */
    count stretch = row_step == parts ? 1024 : 64;
    if (row_step == parts) {
        for (count j = 0; j < width; j++) {
            for (count start = 0; start < rows; start += stretch) {
                count n = smaller(stretch, rows - start) * parts;
                const real *source = from + j * column_step + start * parts;
                sizes[j] = largest(source, n, sizes[j]);
                if (to != from) memcpy(to + (j * rows + start) * parts, source, n * sizeof(real));
            }
        }
        return;
    }
    for (count start = 0; start < rows; start += stretch) {
        count n = smaller(stretch, rows - start);
        for (count j = 0; j < width; j++) {
            real *column = to + (j * rows + start) * parts;
            if (parts == 1) gather(column, from + j * column_step + start * row_step, n, row_step, 1);
            else gather(column, from + j * column_step + start * row_step, n, row_step, 2);
            sizes[j] = largest(column, n * parts, sizes[j]);
        }
    }
}
