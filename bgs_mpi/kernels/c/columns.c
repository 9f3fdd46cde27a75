/* Taking in the caller's columns: one pass that copies them and finds their sizes. */
#include "arguments.h"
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

typedef bits magnitudes __attribute__((vector_size(VECTOR_BYTES)));

INLINE magnitudes larger_magnitudes(magnitudes so_far, vec x) {
    magnitudes next = (magnitudes)x & MAGNITUDE, is_larger = next > so_far;
    return (next & is_larger) | (so_far & ~is_larger);
}

/* Each column is read as several streams, which memory delivers faster than one. */
static void take_contiguous(real *to, const real *from, count length, count width, count column_step, bits *sizes) {
    enum { STREAMS = 4 };
    count apart = length / (STREAMS * LANES) * LANES, rest = length - STREAMS * apart;
    int copying = to != from;
    for (count j = 0; j < width; j++, from += column_step, to += length) {
        magnitudes so_far[STREAMS] = {0};
        for (count i = 0; i < apart; i += LANES) {
            UNROLLED for (int k = 0; k < STREAMS; k++) {
                vec x = load(from + k * apart + i);
                so_far[k] = larger_magnitudes(so_far[k], x);
                if (copying) store(to + k * apart + i, x);
            }
        }
        if (copying && rest) memcpy(to + length - rest, from + length - rest, rest * sizeof(real));
        sizes[j] = largest(from + length - rest, rest, largest((const real *)so_far, STREAMS * LANES, 0));
    }
}

/* Copies X into the column-major `to`, unless they are the same array. sizes[j] becomes the largest real or imaginary
 * part of column j, or NaN. */
EXPORT void take_columns(real *to, const Array *X, int64_t parts, bits *sizes) {
    const real *from = (const real *)X->data;
    count rows = X->rows, width = X->columns;
    count row_step = X->row_step / (count)sizeof(real), column_step = X->column_step / (count)sizeof(real);
    if (row_step == parts) {
        take_contiguous(to, from, rows * parts, width, column_step, sizes);
        return;
    }
    memset(sizes, 0, width * sizeof *sizes);
    count stretch = 64; /* rows that stay in cache from one column to the next */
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
