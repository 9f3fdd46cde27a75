/* What enters a store: memory, blocks, and updates. The contracts are those of Store, in interface.py. */
#include "store.h"

_Static_assert(sizeof(Store) <= STORE_BYTES, "native.py allocates too little");

EXPORT void attach(Store *store, const Array *V, const Array *R, int64_t parts) {
    const count size = sizeof(real);
    store->panel = (real *)V->data, store->rows = V->rows, store->columns = V->columns, store->parts = parts;
    store->stride = V->columns > 1 ? V->column_step / size : V->rows * parts;
    store->R = (real *)R->data, store->R_rows = R->rows, store->R_columns = R->columns;
    store->R_stride = R->row_step / size;
}

/* Both are arrays of bytes. What is queued moves along. */
EXPORT void provide(Store *store, const Array *queue, const Array *work) {
    if (store->queued) memmove(queue->data, store->queue, store->queued);
    store->queue = queue->data, store->queue_room = queue->rows;
    store->work = work->data, store->work_room = work->rows;
}

EXPORT int64_t load_block(Store *store, const Array *X, int64_t start, const double *least, const double *most) {
    enum { MOST = 64 };
    real sizes[MOST];
    int aligned = ((uintptr_t)X->data | X->row_step | X->column_step) % sizeof(real) == 0;
    if (!aligned || X->columns > MOST || start + X->columns > store->columns || X->rows != store->rows) return 0;
    take_columns(store->panel + start * store->stride, X, store->parts, sizes);
    for (count j = 0; j < X->columns; j++)
        if (!(*least <= sizes[j] && sizes[j] < *most)) return 0;
    return X->columns;
}

EXPORT int64_t follow(Store *store, int64_t row, int64_t number, int64_t column) {
    if (row + number > store->R_rows || column + number > store->R_columns) return 0;
    for (count i = 0; i < number; i++) store->R[(row + i) * store->R_stride + (column + i) * store->parts] = 1;
    return 1;
}

INLINE dd number(const Array *F, count i, count j, count part, int64_t format) {
    const char *entry = F->data + i * F->row_step + j * F->column_step;
    if (format == DOUBLE_DOUBLES) return ((const dd *)entry)[part];
    return (dd){format == DOUBLES ? ((const double *)entry)[part] : ((const real *)entry)[part], 0};
}

INLINE double *put(double *to, dd x, count limbs) {
    *to++ = x.hi;
    if (limbs == 2) *to++ = x.lo;
    return to;
}

/* a + ib becomes [[a, b], [-b, a]]. */
static void put_rows(double *to, const Array *F, Range rows, int64_t format, count parts, count limbs) {
    const count row_bytes = F->columns * sizeof(double);
    int is_same_format = parts == 1 && limbs == 1 && format == (SINGLE ? DOUBLES : REALS);
    if (is_same_format && F->column_step == sizeof(double) && F->row_step == row_bytes) {
        memcpy(to, F->data + rows.start * row_bytes, length(rows) * row_bytes);
        return;
    }
    for (count i = rows.start; i < rows.stop; i++) {
        for (count j = 0; j < F->columns; j++)
            for (count part = 0; part < parts; part++) to = put(to, number(F, i, j, part, format), limbs);
        for (count j = 0; parts == 2 && j < F->columns; j++)
            to = put(put(to, dd_negate(number(F, i, j, 1, format)), limbs), number(F, i, j, 0, format), limbs);
    }
}

EXPORT int64_t enqueue(Store *store, int64_t kind, const Range *target, const Range *against, const Array *F,
                       int64_t format, int64_t first, int64_t last) {
    count k = length(*against);
    if (kind == SOLVE && F->rows == k) kind = SUBTRACT;
    Update update = {kind, in_reals(store, *target), in_reals(store, *against)};
    count needed = store->queued + queued_bytes(update);
    if (needed > store->queue_room) return needed;
    *(Update *)(store->queue + store->queued) = update;
    Queued queued = queued_at(store->queue + store->queued);
    store->queued = needed;
    /* Where u^2 is asked for, C is a tiny correction, and its product with V needs only u. */
    put_rows(queued.C, F, (Range){0, k}, format, store->parts, 1);
    put_rows(queued.R, F, (Range){k, F->rows}, format, store->parts, triangle_limbs(update));
    if (first < last) mirror(store, queued, in_reals(store, (Range){first, last}));
    return 0;
}
