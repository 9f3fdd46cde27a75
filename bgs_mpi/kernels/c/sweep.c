/* One pass over the panel: tile by tile of rows, the queued updates and then the inner product. */
#include <stdlib.h>

#include "plan.h"

/* Fewer bytes than this are still in cache from the last sweep, and need no fetching ahead. */
enum { CACHED_BYTES = 1 << 20 };

typedef struct {
    Plan plan;
    Columns buffer, scratch;
    Totals totals;
    double *bounds;
    wide *work;
    uintptr_t *lines;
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

/* left is [Q U X] or a start of it, and right is [U X]. Every product that involves U is extended. */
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
    Columns Q = slice(left, 0, above), left_of_U = slice(left, above, through - above);
    Columns U = slice(right, 0, extended), X = slice(right, extended, right.width - extended);
    Totals totals = sweep->totals;
    double *bounds = sweep->bounds;
    if (Q.width || X.width) bound_norms(right, rows, bounds);
    add_extended_gram(left_of_U, U, rows, totals_at(totals, above, 0), ahead);
    add_extended_products(left_of_U, X, rows, bounds, bounds + extended, totals_at(totals, above, extended), ahead);
    add_extended_products(Q, U, rows, NULL, bounds, totals, ahead);
    add_products(Q, X, rows, diagonal, totals_at(totals, 0, extended), ahead);
    add_products(slice(left, through, left.width - through), X, rows, 0, totals_at(totals, through, extended), ahead);
}

static void run_tile(Sweep *sweep, Columns tile, count rows) {
    for (count i = 0; i < sweep->plan.header.updates; i++) run_step(sweep, sweep->plan.steps + i, tile, rows);
    if (length(sweep->plan.header.right)) run_product(sweep, tile, rows);
}

/* Copies rows of the panel to the buffer from its row `at` on, real and imaginary parts apart; or back. */
INLINE void transfer(const Sweep *sweep, Range rows, count at, const int back) {
    const Plan *plan = &sweep->plan;
    count parts = plan->header.parts, stride = sweep->buffer.stride, n = length(rows);
    for (count j = 0; n && j < length(plan->span); j += parts) {
        if (plan->use[j] < (back ? WRITTEN : READ)) continue;
        count column = parts == 1 ? plan->span.start + j : (plan->span.start + j) / 2;
        real *restrict panel = plan->header.panel + column * plan->header.stride + rows.start * parts;
        real *restrict buffer = sweep->buffer.first + j * stride + at;
        if (parts == 1 && back) memcpy(panel, buffer, n * sizeof(real));
        else if (parts == 1) memcpy(buffer, panel, n * sizeof(real));
        else if (back) for (count i = 0; i < n; i++) panel[2 * i] = buffer[i], panel[2 * i + 1] = buffer[stride + i];
        else for (count i = 0; i < n; i++) buffer[i] = panel[2 * i], buffer[stride + i] = panel[2 * i + 1];
    }
}

/* Two runs of rows as one tile in the buffer, padded with zeros. */
static void run_in_buffer(Sweep *sweep, Range first, Range second) {
    count used = length(first) + length(second), rows = round_up(used, ROW_STEP);
    for (count j = 0; used < rows && j < sweep->buffer.width; j++)
        memset(sweep->buffer.first + j * sweep->buffer.stride + rows - ROW_STEP, 0, ROW_STEP * sizeof(real));
    transfer(sweep, first, 0, 0);
    transfer(sweep, second, length(first), 0);
    if (rows) run_tile(sweep, sweep->buffer, rows);
    transfer(sweep, first, 0, 1);
    transfer(sweep, second, length(first), 1);
}

/* Lists the cache lines of a tile, from its first row in the panel's first column. Returns their number.
 * Several columns take turns: memory delivers a few streams faster than one, and the hardware follows only a few. */
static count list_lines(const Plan *plan, uintptr_t *lines) {
    enum { STREAMS = 8 };
    const Header *header = &plan->header;
    count n = 0, parts = header->parts, span = length(plan->span);
    int cached = plan->columns_in_use * parts * header->rows * sizeof(real) < CACHED_BYTES;
    for (count first = 0; !cached && first < span; first += STREAMS * parts) {
        uintptr_t starts[STREAMS];
        count streams = 0;
        for (count j = first; j < smaller(first + STREAMS * parts, span); j += parts)
            if (plan->use[j]) starts[streams++] = (plan->span.start + j) / parts * header->stride * sizeof(real);
        for (count line = 0; line < parts * TILE_LINES; line++)
            for (count k = 0; k < streams; k++) lines[n++] = starts[k] + line * CACHE_LINE;
    }
    memset(lines + n, 0, MOST_FETCHES * sizeof *lines);
    return n;
}

/* Whether so many columns of a tile share sets of the second-level cache that they would evict each other, as with a
 * power-of-two number of rows. */
static int is_crowded(const Plan *plan) {
    enum { WAYS = 8, PLACE_BYTES = 2048, PLACES = 32 };
    count tenants[PLACES] = {0}, most = WAYS + 2 * length(plan->span) / PLACES;
    for (count j = 0; j < length(plan->span); j++)
        if (plan->use[j] && ++tenants[j * plan->header.stride * sizeof(real) / PLACE_BYTES % PLACES] > most) return 1;
    return 0;
}

/* Real tiles are worked on where they lie, unless crowded. Rows before the first cache line, and those that fill no
 * kernel at the end, go through the buffer together. */
static void run_tiles(Sweep *sweep) {
    const Plan *plan = &sweep->plan;
    const Header *header = &plan->header;
    count lines = list_lines(plan, sweep->lines);
    count pace = 1 + PACE_UNIT * lines / larger(1, plan->operations * (TILE_ROWS / LANES));
    int in_buffer = header->parts == 2 || (header->rows > 4 * TILE_ROWS && is_crowded(plan));
    int worth_aligning =
        header->parts == 1 && header->stride * sizeof(real) % CACHE_LINE == 0 && header->rows > 4 * TILE_ROWS;
    count start = worth_aligning ? -(uintptr_t)header->panel % CACHE_LINE / sizeof(real) : 0;
    count stop = header->rows - (header->rows - start) % ROW_STEP;

    for (count row = start; row < stop; row += TILE_ROWS) {
        count rows = smaller(TILE_ROWS, stop - row);
        uintptr_t next_tile = (uintptr_t)(header->panel + (row + rows) * header->parts);
        sweep->ahead = (Lookahead){next_tile, sweep->lines, sweep->lines + (row + rows < stop ? lines : 0), pace, 0};
        Columns in_place = {header->panel + row, header->stride, plan->span.stop};
        if (in_buffer) run_in_buffer(sweep, (Range){row, row + rows}, (Range){0, 0});
        else run_tile(sweep, slice(in_place, plan->span.start, length(plan->span)), rows);
    }
    sweep->ahead = (Lookahead){(uintptr_t)header->panel, sweep->lines, sweep->lines, 0, 0};
    run_in_buffer(sweep, (Range){0, start}, (Range){stop, header->rows});
}

/* A real product; below the diagonal of the part that left and right share, its mirror image. */
INLINE dd total(const Sweep *sweep, count i, count j) {
    count diagonal = sweep->plan.header.right.start - sweep->plan.header.left.start;
    int below = j < i - diagonal;
    Totals at = totals_at(sweep->totals, below ? j + diagonal : i, below ? i - diagonal : j);
    return two_sum(*at.hi, *at.lo);
}

INLINE double *put(double *out, dd entry, int limbs) {
    *out++ = entry.hi;
    if (limbs == 2) *out++ = entry.lo;
    return out;
}

static void write_product(const Sweep *sweep, int limbs, double *restrict out) {
    const Header *header = &sweep->plan.header;
    for (count i = 0; i < length(header->left); i += header->parts) {
        for (count j = 0; j < length(header->right); j += header->parts) {
            if (header->parts == 1) {
                out = put(out, total(sweep, i, j), limbs);
            } else {
                out = put(out, dd_add(total(sweep, i, j), total(sweep, i + 1, j + 1)), limbs);
                out = put(out, dd_add(total(sweep, i, j + 1), dd_negate(total(sweep, i + 1, j))), limbs);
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
EXPORT int64_t sweep(const char *program, int64_t limbs, double *out) {
    Sweep sweep;
    if (!read_plan(program, &sweep.plan)) return 0;
    const Plan *plan = &sweep.plan;

    /* An odd number of cache lines between columns spreads them over all cache sets. */
    count stride = TILE_ROWS + CACHE_LINE / sizeof(real), totals_stride = length(plan->header.right) + 4;
    count totals = length(plan->header.left) * totals_stride * sizeof(double);
    count buffer = length(plan->span) * stride * sizeof(real), scratch = plan->scratch_columns * stride * sizeof(real);
    count bounds = totals_stride * sizeof(double), work = 2 * STEP_VECTORS * plan->scratch_columns * sizeof(wide);
    count lines = (length(plan->span) * TILE_LINES + MOST_FETCHES) * sizeof(uintptr_t);
    char *memory = malloc(2 * totals + buffer + scratch + bounds + work + lines + 8 * CACHE_LINE);
    if (memory) {
        char *room = memory + -(uintptr_t)memory % CACHE_LINE;
        sweep.buffer = (Columns){take(&room, buffer), stride, length(plan->span)};
        sweep.scratch = (Columns){take(&room, scratch), stride, plan->scratch_columns};
        sweep.totals.hi = memset(take(&room, totals), 0, totals);
        sweep.totals.lo = memset(take(&room, totals), 0, totals);
        sweep.totals.stride = totals_stride;
        sweep.bounds = take(&room, bounds);
        sweep.work = take(&room, work);
        sweep.lines = take(&room, lines);
        if (plan->columns_in_use) run_tiles(&sweep);
        write_product(&sweep, limbs, out);
    }
    int done = memory != NULL;
    free(memory);
    free(plan->memory);
    return done;
}
