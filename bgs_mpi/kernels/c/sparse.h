/* How sparse rows are stored for products. sparse_plan.c writes this format, and sparse_product.c reads it.
 *
 * The rows are cut into windows of WINDOW, and each window is stored in the way that suits it.
 *
 * By diagonals, which need no indices:
 *     int32_t offsets[count], padded to a whole LINE
 *     for each GROUP of rows, for each diagonal, for each part (real, imaginary): double values[GROUP]
 *
 * In slices, for any sparsity. The rows are sorted by length, so that little padding is needed:
 *     a Slices
 *     for each SLICE of short rows: as many steps as its longest row has entries, with a lane for each row
 *     for each long row: its number of steps in a COUNT, then those steps, with all lanes working on that row
 * A step is, for each part, double values[SLICE], then SLICE columns that count from the window's base. */
#pragma once

#include <stdint.h>

#include "arguments.h"
#include "tasks.h"

enum { WINDOW = 256, GROUP = 32, SLICE = 8, LONGEST_SHORT_ROW = 64, LINE = 64, COUNT = 16 };
enum { DIAGONALS, SLICES_16, SLICES_32 };

typedef struct {
    int64_t place; /* in bytes from the start of the plan */
    int64_t foreign; /* entries of these rows that were left out, since other ranks own their columns */
    int32_t format, base;
    int32_t count; /* of diagonals, or of short rows */
    int32_t at_edge; /* whether a diagonal leaves the matrix within this window */
} Window;

typedef struct {
    uint8_t rows[WINDOW], steps[LINE];
} Slices;

typedef struct {
    int64_t rows, columns, parts, bytes;
    Window windows[];
} Plan;

INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t chunks(int64_t length, int64_t chunk) { return (length + chunk - 1) / chunk; }
INLINE int64_t rounded_up(int64_t length, int64_t chunk) { return chunks(length, chunk) * chunk; }
INLINE int64_t step_bytes(int64_t parts, int index_bytes) { return SLICE * (parts * sizeof(double) + index_bytes); }

/* SciPy's column indices have 4 or 8 bytes. */
INLINE int64_t index_at(const void *indices, const int bytes, int64_t k) {
    return bytes == 8 ? ((const int64_t *)indices)[k] : ((const int32_t *)indices)[k];
}
