/* The sketch of a tall block: its rows, each times a weight, added into a few. */
#include "tasks.h"
#include "tile.h"

/* So many columns share each weight that is read. */
enum { TOGETHER = 4 };

typedef struct {
    const Array *folded, *X;
    const real *weights;
    count parts;
    Job job;
} Fold;

INLINE void add_layer(const int columns, const int parts, real *restrict to, count to_stride, const real *restrict from,
                      count from_stride, const real *restrict weights, count rows) {
    _Pragma("GCC ivdep") for (count i = 0; i < rows; i++)
        UNROLLED for (int j = 0; j < columns; j++)
            UNROLLED for (int p = 0; p < parts; p++)
                to[j * to_stride + i * parts + p] += weights[i] * from[j * from_stride + i * parts + p];
}

INLINE void fold_columns(const int columns, const int parts, const Fold *work, count first) {
    const count height = work->folded->rows, rows = work->X->rows, stride = work->X->column_step / (count)sizeof(real);
    real *to = (real *)work->folded->data + first * height * parts;
    const real *from = (const real *)work->X->data + first * stride;
    memset(to, 0, columns * height * parts * sizeof(real));
    for (count row = 0; row < rows; row += height)
        add_layer(columns, parts, to, height * parts, from + row * parts, stride, work->weights + row,
                  smaller(height, rows - row));
}

INLINE void fold_groups(const int parts, const Fold *work, Range groups) {
    const count stop = smaller(TOGETHER * groups.stop, work->X->columns);
    count j = TOGETHER * groups.start;
    for (; j + TOGETHER <= stop; j += TOGETHER) fold_columns(TOGETHER, parts, work, j);
    for (; j < stop; j++) fold_columns(1, parts, work, j);
}

INLINE count group_count(const Array *X) { return (X->columns + TOGETHER - 1) / TOGETHER; }

static void fold_task(void *context, int64_t task, int64_t thread) {
    (void)thread;
    const Fold *work = context;
    const Range groups = part_of(group_count(work->X), task, work->job.tasks);
    if (work->parts == 1) fold_groups(1, work, groups);
    else fold_groups(2, work, groups);
}

/* Row i of X, times weights[i], goes into row i of `folded`, modulo its height. Both are column-major. */
EXPORT void fold_rows(const Array *folded, const Array *X, const real *weights, int64_t parts) {
    Fold folding = {folded, X, weights, .parts = parts};
    folding.job = job_for_bytes(fold_task, &folding, X->rows * X->columns * parts * sizeof(real), group_count(X));
    run_job(&folding.job);
}
