/* Taking in the caller's columns: one pass that copies them and finds their sizes. */
#include <stdatomic.h>

#include "store.h"
#include "tasks.h"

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

/* A column is read as several streams, which memory delivers faster than one. Returns its size. */
static bits take_contiguous(real *to, const real *from, count length) {
    enum { STREAMS = 4 };
    count apart = length / (STREAMS * LANES) * LANES, rest = length - STREAMS * apart;
    int copying = to != from;
    magnitudes so_far[STREAMS] = {0};
    for (count i = 0; i < apart; i += LANES) {
        UNROLLED for (int k = 0; k < STREAMS; k++) {
            vec x = load(from + k * apart + i);
            so_far[k] = larger_magnitudes(so_far[k], x);
            if (copying) store(to + k * apart + i, x);
        }
    }
    if (copying && rest) memcpy(to + length - rest, from + length - rest, rest * sizeof(real));
    return largest(from + length - rest, rest, largest((const real *)so_far, STREAMS * LANES, 0));
}

typedef struct {
    real *to;
    const real *from;
    count rows, width, parts, row_step, column_step; /* steps are in reals */
    _Atomic bits *sizes;
    Job job;
} Intake;

INLINE void raise_size(_Atomic bits *size, bits found) {
    for (bits known = *size; found > known && !atomic_compare_exchange_weak(size, &known, found);) continue;
}

/* A task is a run of entries, in the order of the columns. */
static void take_run_of_entries(void *context, int64_t task, int64_t thread) {
    (void)thread;
    const Intake *in = context;
    const count length = in->rows * in->parts;
    for (Range mine = part_of(length * in->width, task, in->job.tasks); mine.start < mine.stop;) {
        count j = mine.start / length, i = mine.start % length, n = smaller(length - i, mine.stop - mine.start);
        raise_size(in->sizes + j, take_contiguous(in->to + mine.start, in->from + j * in->column_step + i, n));
        mine.start += n;
    }
}

enum { HELD_ROWS = 64 }; /* they stay in cache from one column to the next */

static void take_run_of_rows(void *context, int64_t task, int64_t thread) {
    (void)thread;
    const Intake *in = context;
    const Range mine = part_of(in->rows, task, in->job.tasks);
    for (count start = mine.start; start < mine.stop; start += HELD_ROWS) {
        count n = smaller(HELD_ROWS, mine.stop - start);
        for (count j = 0; j < in->width; j++) {
            real *column = in->to + (j * in->rows + start) * in->parts;
            const real *from = in->from + j * in->column_step + start * in->row_step;
            if (in->parts == 1) gather(column, from, n, in->row_step, 1);
            else gather(column, from, n, in->row_step, 2);
            raise_size(in->sizes + j, largest(column, n * in->parts, 0));
        }
    }
}

EXPORT void take_columns(real *to, const Array *X, int64_t parts, void *sizes) {
    const count size = sizeof(real), row_step = X->row_step / size, bytes = X->rows * X->columns * parts * size;
    Intake in = {to, (const real *)X->data, X->rows, X->columns, parts, row_step, X->column_step / size,
                 .sizes = memset(sizes, 0, X->columns * sizeof(bits))};
    if (row_step == parts) in.job = job_for_bytes(take_run_of_entries, &in, bytes, MOST_THREADS);
    else in.job = job_for_bytes(take_run_of_rows, &in, bytes, smaller(MOST_THREADS, X->rows / HELD_ROWS));
    run_job(&in.job);
}
