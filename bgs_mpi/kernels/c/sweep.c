/* One pass over the panel: tile by tile of rows, the queued updates and then the inner product. */
#include <stdlib.h>

#include "plan.h"

/* A dozen columns of a tile fit the first-level cache, and some hundreds the second. */
enum { TILE_ROWS = 2048 / sizeof(real) };

typedef struct {
    Plan plan;
    Columns buffer, scratch;
    Totals totals;
    double *bounds;
    wide *work;
    Lookahead ahead;
} Sweep;

INLINE count round_up(count x, count step) { return (x + step - 1) / step * step; }

INLINE Columns select_columns(const Sweep *sweep, Columns tile, Range range) {
    return slice(tile, length(range) ? range.start - sweep->plan.span.start : 0, length(range));
}

static void run_step(Sweep *sweep, const Step *step, Columns tile, count rows) {
    Columns target = select_columns(sweep, tile, step->update.target);
    Columns against = select_columns(sweep, tile, step->update.against);
    count kind = step->update.kind;
    if (kind == SUBTRACT || kind == SOLVE) {
        apply_update(target, against, step->packed, kind == SOLVE, rows, &sweep->ahead);
        return;
    }
    Columns scratch = slice(sweep->scratch, 0, target.width);
    memset(scratch.first, 0, scratch.width * scratch.stride * sizeof(real));
    apply_update(scratch, against, step->packed, 0, rows, &sweep->ahead);
    if (kind == SOLVE_EXTENDED) {
        solve_extended(target, scratch, step->packed_extended, rows, sweep->work, &sweep->ahead);
        return;
    }
    for (count j = 0; j < target.width; j++)
        for (count i = 0; i < rows; i++) target.first[j * target.stride + i] = -scratch.first[j * scratch.stride + i];
}

/* With right = [U X] and U the extended columns, every product that involves U is extended. */
static void run_product(Sweep *sweep, Columns tile, count rows) {
    const Header *header = &sweep->plan.header;
    Columns left = select_columns(sweep, tile, header->left), right = select_columns(sweep, tile, header->right);
    count diagonal = header->right.start - header->left.start, extended = header->extended;
    Lookahead *ahead = &sweep->ahead;
    if (extended == 0) {
        add_products(left, right, rows, diagonal, sweep->totals, ahead);
        return;
    }
    count above = smaller(diagonal, left.width), through = smaller(diagonal + extended, left.width);
    Columns U = slice(right, 0, extended), X = slice(right, extended, right.width - extended);
    if (above) add_extended_products(slice(left, 0, above), U, rows, sweep->totals, sweep->bounds, ahead);
    if (above) add_products(slice(left, 0, above), X, rows, diagonal, totals_at(sweep->totals, 0, extended), ahead);
    if (through > above) {
        Columns shared = slice(left, above, through - above);
        add_extended_gram(shared, U, rows, totals_at(sweep->totals, above, 0), ahead);
        if (X.width)
            add_extended_products(shared, X, rows, totals_at(sweep->totals, above, extended), sweep->bounds, ahead);
    }
    if (left.width > through)
        add_products(slice(left, through, left.width - through), X, rows, 0,
                     totals_at(sweep->totals, through, extended), ahead);
}

/* Copies rows into the buffer, real and imaginary parts apart, and pads them with zeros. */
static void pack(const Sweep *sweep, count first_row, count rows) {
    const Plan *plan = &sweep->plan;
    count parts = plan->header.parts, stride = sweep->buffer.stride, padding = round_up(rows, ROW_STEP) - rows;
    for (count j = 0; j < length(plan->span); j += parts) {
        if (plan->use[j] == UNUSED) continue;
        const real *restrict from = plan->header.panel + (plan->span.start + j) / parts * plan->header.stride + first_row * parts;
        real *restrict to = sweep->buffer.first + j * stride;
        if (parts == 1) memcpy(to, from, rows * sizeof(real));
        else for (count i = 0; i < rows; i++) to[i] = from[2 * i], to[stride + i] = from[2 * i + 1];
        for (count part = 0; padding && part < parts; part++) memset(to + part * stride + rows, 0, padding * sizeof(real));
    }
}

static void unpack(const Sweep *sweep, count first_row, count rows) {
    const Plan *plan = &sweep->plan;
    count parts = plan->header.parts, stride = sweep->buffer.stride;
    for (count j = 0; j < length(plan->span); j += parts) {
        if (plan->use[j] != WRITTEN) continue;
        real *restrict to = plan->header.panel + (plan->span.start + j) / parts * plan->header.stride + first_row * parts;
        const real *restrict from = sweep->buffer.first + j * stride;
        if (parts == 1) memcpy(to, from, rows * sizeof(real));
        else for (count i = 0; i < rows; i++) to[2 * i] = from[i], to[2 * i + 1] = from[stride + i];
    }
}

static void aim_lookahead(Sweep *sweep, count first_row, count rows, int pace) {
    const Plan *plan = &sweep->plan;
    count row_bytes = plan->header.parts * sizeof(real);
    uintptr_t offset = first_row * row_bytes, bytes = rows * row_bytes, start = plan->columns[0] + offset;
    sweep->ahead = (Lookahead){start & -(uintptr_t)CACHE_LINE, start + bytes, plan->columns,
                               plan->columns + plan->columns_in_use - 1, offset, bytes, rows ? pace : 0};
}

static void run_tiles(Sweep *sweep) {
    const Plan *plan = &sweep->plan;
    const Header *header = &plan->header;
    count stride_bytes = header->stride * sizeof(real), real_columns = plan->columns_in_use * header->parts;
    int in_place = header->parts == 1;
    int pace = smaller(1024, 1 + 1024 * real_columns * VECTOR_BYTES / CACHE_LINE / larger(1, plan->operations));
    /* A short first tile puts all later ones on cache lines, where the caller's array allows it. */
    int can_align = in_place && stride_bytes % CACHE_LINE == 0 && header->rows > 4 * TILE_ROWS;
    count lead = can_align ? -(uintptr_t)header->panel % CACHE_LINE / sizeof(real) : 0;

    for (count first_row = 0, rows; first_row < header->rows; first_row += rows) {
        rows = smaller(first_row == 0 && lead ? lead : TILE_ROWS, header->rows - first_row);
        aim_lookahead(sweep, first_row + rows, smaller(TILE_ROWS, header->rows - first_row - rows), pace);
        int packed = !in_place || rows % ROW_STEP;
        Columns tile = sweep->buffer;
        if (packed) pack(sweep, first_row, rows);
        else tile = (Columns){header->panel + plan->span.start * header->stride + first_row, header->stride, tile.width};
        for (count i = 0; i < header->updates; i++) run_step(sweep, plan->steps + i, tile, round_up(rows, ROW_STEP));
        if (length(header->right)) run_product(sweep, tile, round_up(rows, ROW_STEP));
        if (packed) unpack(sweep, first_row, rows);
    }
}

/* A real product; below the diagonal of the part that left and right share, its mirror image. */
static dd total(const Sweep *sweep, count i, count j) {
    count diagonal = sweep->plan.header.right.start - sweep->plan.header.left.start;
    Totals at = j < i - diagonal ? totals_at(sweep->totals, j + diagonal, i - diagonal) : totals_at(sweep->totals, i, j);
    return two_sum(*at.hi, *at.lo);
}

static void write_product(const Sweep *sweep, int limbs, double *out) {
    const Header *header = &sweep->plan.header;
    for (count i = 0; i < length(header->left); i += header->parts) {
        for (count j = 0; j < length(header->right); j += header->parts) {
            dd entry[2] = {total(sweep, i, j)};
            if (header->parts == 2) {
                entry[0] = dd_add(entry[0], total(sweep, i + 1, j + 1));
                entry[1] = dd_add(total(sweep, i, j + 1), dd_negate(total(sweep, i + 1, j)));
            }
            for (count part = 0; part < header->parts; part++) {
                *out++ = entry[part].hi;
                if (limbs == 2) *out++ = entry[part].lo;
            }
        }
    }
}

static void *take(char **room, count bytes) {
    void *start = *room;
    *room += round_up(bytes, CACHE_LINE);
    return start;
}

/* Runs a program (see plan.h). Writes left' * right to `out` as doubles indexed [i][j][part][limb], with
 * one limb or two. The left range must not start after the right one, nor end after it.
 * Returns 0, with the panel unchanged, if memory ran out. */
EXPORT int sweep(const char *program, int limbs, double *out) {
    Sweep sweep;
    if (!read_plan(program, &sweep.plan)) return 0;
    const Plan *plan = &sweep.plan;

    /* An odd number of cache lines between columns spreads them over all cache sets. */
    count stride = TILE_ROWS + CACHE_LINE / sizeof(real), totals_stride = length(plan->header.right) + 4;
    count totals = length(plan->header.left) * totals_stride * sizeof(double);
    count buffer = length(plan->span) * stride * sizeof(real), scratch = plan->scratch_columns * stride * sizeof(real);
    count bounds = totals_stride * sizeof(double), work = 8 * plan->scratch_columns * sizeof(wide);
    char *memory = malloc(2 * totals + buffer + scratch + bounds + work + 8 * CACHE_LINE);
    if (memory) {
        char *room = memory + -(uintptr_t)memory % CACHE_LINE;
        sweep.buffer = (Columns){take(&room, buffer), stride, length(plan->span)};
        sweep.scratch = (Columns){take(&room, scratch), stride, plan->scratch_columns};
        sweep.totals.hi = memset(take(&room, totals), 0, totals);
        sweep.totals.lo = memset(take(&room, totals), 0, totals);
        sweep.totals.stride = totals_stride;
        sweep.bounds = take(&room, bounds);
        sweep.work = take(&room, work);
        if (plan->columns_in_use) run_tiles(&sweep);
        write_product(&sweep, limbs, out);
    }
    int done = memory != NULL;
    free(memory);
    free(plan->memory);
    return done;
}
