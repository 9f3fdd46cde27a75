/* Mirrors updates of the panel V in the small, row-major matrix R, so that the product V R stays the same:
 * R[against] += C R[target], and R[target] = T R[target], where T is the update's triangular matrix.
 *
 * Nothing is fused or summed across lanes, so all instruction sets give the same bits. */
#include "chunks.h"
#include "store.h"

enum { MOST_HELD = 64, TOGETHER = 4 };

/* A copy of some rows of R[target], in one chunk of columns. A complex row is followed by i times itself, so that the
 * top row of a coefficient's 2 x 2 block applies to the pair. */
typedef struct {
    real rows[MOST_HELD][CHUNK];
    count number;
} Held;

typedef struct {
    const double *first;
    count row_step, column_step;
} Weights;

INLINE void add_to_some(const int width, const int rows, real *to, count stride, Weights weights, const Held *held) {
    real sums[TOGETHER][CHUNK];
    UNROLLED for (int i = 0; i < rows; i++) memcpy(sums[i], to + i * stride, width * sizeof(real));
    /* In a large R, each row's next chunk is far from all else. */
    UNROLLED for (int i = 0; width == CHUNK && i < rows; i++) fetch_line((uintptr_t)(to + i * stride + 2 * CHUNK));
    for (count k = 0; k < held->number; k++) {
        ONE_TURN_AT_A_TIME;
        UNROLLED for (int i = 0; i < rows; i++) {
            real weight = (real)weights.first[i * weights.row_step + k * weights.column_step];
            UNROLLED for (int j = 0; j < width; j++) sums[i][j] += weight * held->rows[k][j];
        }
    }
    UNROLLED for (int i = 0; i < rows; i++) memcpy(to + i * stride, sums[i], width * sizeof(real));
}

INLINE void add_to_rows(const int width, count rows, real *to, count stride, Weights weights, const Held *held) {
    for (; rows >= TOGETHER; rows -= TOGETHER, to += TOGETHER * stride, weights.first += TOGETHER * weights.row_step)
        add_to_some(width, TOGETHER, to, stride, weights, held);
    for (; rows > 0; rows--, to += stride, weights.first += weights.row_step)
        add_to_some(width, 1, to, stride, weights, held);
}

INLINE int is_zero(const int width, const real *row) {
    int any = 0;
    UNROLLED for (int j = 0; j < width; j++) any |= row[j] != 0;
    return !any;
}

INLINE void mirror_chunk(const int width, count column, const Store *store, const Queued *source) {
    const Update update = source->update;
    const count parts = store->parts, stride = store->R_stride, shift = parts - 1;
    const count order = length(update.target), limbs = triangle_limbs(update);
    real *against = store->R + (update.against.start >> shift) * stride + column;
    real *target = store->R + (update.target.start >> shift) * stride + column;
    /* R[target] is triangular as a rule, and in part the identity. */
    count first = 0, last = order >> shift;
    while (first < last && is_zero(width, target + first * stride)) first++;
    while (first < last && is_zero(width, target + (last - 1) * stride)) last--;

    for (count next = first; first < last; first = next) {
        Held held;
        for (held.number = 0; next < last && held.number < MOST_HELD; next++, held.number += parts) {
            real *row = target + next * stride, *copy = memcpy(held.rows[held.number], row, width * sizeof(real));
            for (int j = 0; parts == 2 && j + 1 < width; j += 2)
                held.rows[held.number + 1][j] = -copy[j + 1], held.rows[held.number + 1][j + 1] = copy[j];
            if (limbs) memset(row, 0, width * sizeof(real));
        }
        Weights C = {source->C + first * parts, parts * order, 1};
        Weights T = {source->R + limbs * first * parts, limbs * parts * order, limbs};
        add_to_rows(width, length(update.against) >> shift, against, stride, C, &held);
        if (limbs) add_to_rows(width, next, target, stride, T, &held);
    }
}

void mirror(const Store *store, Queued queued, Range live) {
    FOR_CHUNKS(live.start, live.stop, mirror_chunk, store, &queued);
}
