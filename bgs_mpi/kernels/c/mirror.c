/* Mirrors updates of the panel V in the small, row-major matrix R, so that the product V R stays the same.
 * Nothing is fused or summed across lanes, so all instruction sets give the same bits. */
#include "store.h"

/* row += weight * other. A complex weight is the top row of its 2 x 2 block, with entries `step` apart. */
INLINE void add_multiple(real *restrict row, const double *weight, count step, const real *restrict other, Range live,
                         const count parts) {
    real a = (real)weight[0], b = parts == 2 ? (real)weight[step] : 0;
    /* Two loops, or the compiler would find a complex product here, and fuse it. */
    for (count j = live.start; j < live.stop; j++) row[j] += a * other[j];
    for (count j = live.start; parts == 2 && j < live.stop; j += 2)
        row[j] += -b * other[j + 1], row[j + 1] += b * other[j];
}

INLINE Range nonzero_part(const real *row, Range live, count parts) {
    while (length(live) && row[live.start] == 0 && row[live.start + parts - 1] == 0) live.start += parts;
    while (length(live) && row[live.stop - 1] == 0 && row[live.stop - parts] == 0) live.stop -= parts;
    return live;
}

/* R[against] += C R[target], and R[target] = T R[target], where T is the update's triangular matrix. */
INLINE void mirror_update(real *R, count stride, const count parts, Queued source, Range columns) {
    Update update = source.update;
    count width = length(update.target), limbs = update.kind == SOLVE_EXTENDED ? 2 : 1;
    real *against = R + update.against.start / parts * stride, *target = R + update.target.start / parts * stride;
    for (count k = 0; k < width; k += parts) {
        real *row = target + k / parts * stride;
        Range live = nonzero_part(row, columns, parts);
        for (count i = 0; i < length(update.against); i += parts)
            add_multiple(against + i / parts * stride, source.C + i * width + k, 1, row, live, parts);
        if (update.kind == SUBTRACT) continue;
        for (count i = 0; i < k; i += parts)
            add_multiple(target + i / parts * stride, source.R + limbs * (i * width + k), limbs, row, live, parts);
        for (count j = live.start; j < live.stop; j++) row[j] *= (real)source.R[limbs * (k * width + k)];
    }
}

void mirror(const Store *store, Queued queued, Range live) {
    if (store->parts == 1) mirror_update(store->R, store->R_stride, 1, queued, live);
    else mirror_update(store->R, store->R_stride, 2, queued, live);
}
