/* A panel as C sees it: the columns V, their coordinates R, and the updates that have reached R but not yet V.
 * native.py owns all the memory. A function that finds too little returns the bytes it needs, and has done nothing.
 *
 * The kernels are real. Complex column j counts as real columns 2j and 2j + 1 in a queue and in a plan, and complex
 * coefficients become real 2 x 2 blocks. */
#pragma once

#include "arguments.h"
#include "tile.h"

typedef struct {
    real *panel;
    int64_t rows, stride, parts; /* stride in reals; parts is 2 for complex entries */
    real *R;                     /* row-major, or NULL */
    int64_t R_stride;
    char *queue, *work;
    int64_t queue_room, work_room, queued; /* in bytes */
    int64_t columns, R_rows, R_columns;    /* that there is room for */
} Store;

enum { STORE_BYTES = 128 };

enum { SUBTRACT, SOLVE, SOLVE_EXTENDED, COMBINE };

/* How the numbers of a small matrix are stored. */
enum { REALS, DOUBLES, DOUBLE_DOUBLES };

/* In the queue, each is followed by its C and then its triangle, if any, as row-major doubles or double-doubles. */
typedef struct {
    int64_t kind;
    Range target, against;
} Update;

typedef struct {
    Update update;
    double *C, *R;
    char *next;
} Queued;

INLINE count length(Range range) { return range.stop - range.start; }
INLINE Range in_reals(const Store *store, Range range) {
    return (Range){store->parts * range.start, store->parts * range.stop};
}

INLINE count triangle_limbs(Update update) { return update.kind == SOLVE ? 1 : update.kind == SOLVE_EXTENDED ? 2 : 0; }

INLINE count queued_bytes(Update update) {
    count width = length(update.target);
    return sizeof update + (length(update.against) + width * triangle_limbs(update)) * width * sizeof(double);
}

INLINE Queued queued_at(char *place) {
    Update update = *(Update *)place;
    double *C = (double *)(place + sizeof update);
    return (Queued){update, C, C + length(update.against) * length(update.target), place + queued_bytes(update)};
}

/* Queues an update, and mirrors it in the columns first:last of R. F is [C; T]. Given C, SOLVE means SUBTRACT. */
EXPORT int64_t enqueue(Store *store, int64_t kind, const Range *target, const Range *against, const Array *F,
                       int64_t format, int64_t first, int64_t last);

/* Runs the queue, and writes left' * right to `out` as doubles indexed [i][j][part][limb]. Products with the first
 * `extended` right columns are in the square of the precision; in double, that gives all of them two limbs.
 * The left range must not start after the right one, nor end after it. If there is an `annex`, which has the panel's
 * stride, it holds the columns from `split` on, and no range may cross that. */
EXPORT int64_t sweep(Store *store, const Range *left, const Range *right, int64_t extended, double *out, real *annex,
                     int64_t split);

/* The same for block' * block in the working precision, but a task writes back no more rows once it has summed more
 * than `most_square` for a column, or NaN. It sets `refused` for those. */
EXPORT int64_t try_sweep(Store *store, const Range *block, const double *most_square, double *out, char *refused);

/* Copies X into the column-major `to`, unless they are the same array. sizes[j] becomes the largest real or imaginary
 * part of column j, or NaN. */
EXPORT void take_columns(real *to, const Array *X, int64_t parts, void *sizes);

/* Changes R so that the update leaves V R as it was. */
void mirror(const Store *store, Queued queued, Range live);
