/* One pass over the panel: tile by tile of rows, the queued updates and then the inner product. */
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
    Columns selected = slice(tile, length(range) ? range.start - sweep->plan.span.start : 0, length(range));
    if (range.start >= sweep->plan.split && tile.first != sweep->buffer.first) selected.first += sweep->plan.displacement;
    return selected;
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
    const Plan *plan = &sweep->plan;
    Columns left = select_columns(sweep, tile, plan->left), right = select_columns(sweep, tile, plan->right);
    count diagonal = plan->right.start - plan->left.start, extended = plan->extended;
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
    for (count i = 0; i < sweep->plan.updates; i++) run_step(sweep, sweep->plan.steps + i, tile, rows);
    if (length(sweep->plan.right)) run_product(sweep, tile, rows);
}

/* Copies rows of the panel to the buffer from its row `at` on, real and imaginary parts apart; or back. */
INLINE void transfer(const Sweep *sweep, Range rows, count at, const int back) {
    const Plan *plan = &sweep->plan;
    count parts = plan->store.parts, stride = sweep->buffer.stride, n = length(rows);
    for (count j = 0; n && j < length(plan->span); j += parts) {
        if (plan->use[j] < (back ? WRITTEN : READ)) continue;
        real *restrict panel = plan->store.panel + column_offset(plan, plan->span.start + j) + rows.start * parts;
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
    const Store *store = &plan->store;
    count n = 0, parts = store->parts, span = length(plan->span);
    int cached = plan->columns_in_use * parts * store->rows * sizeof(real) < CACHED_BYTES;
    for (count first = 0; !cached && first < span; first += STREAMS * parts) {
        uintptr_t starts[STREAMS];
        count streams = 0;
        for (count j = first; j < smaller(first + STREAMS * parts, span); j += parts)
            if (plan->use[j]) starts[streams++] = column_offset(plan, plan->span.start + j) * sizeof(real);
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
        if (plan->use[j] && ++tenants[j * plan->store.stride * sizeof(real) / PLACE_BYTES % PLACES] > most) return 1;
    return 0;
}

/* Real tiles are worked on where they lie, unless crowded. Rows before the first cache line, and those that fill no
 * kernel at the end, go through the buffer together. */
static void run_tiles(Sweep *sweep) {
    const Plan *plan = &sweep->plan;
    const Store *store = &plan->store;
    count lines = list_lines(plan, sweep->lines);
    count pace = 1 + PACE_UNIT * lines / larger(1, plan->operations * (TILE_ROWS / LANES));
    int in_buffer = store->parts == 2 || (store->rows > 4 * TILE_ROWS && is_crowded(plan));
    int worth_aligning =
        store->parts == 1 && store->stride * sizeof(real) % CACHE_LINE == 0 && store->rows > 4 * TILE_ROWS;
    count start = worth_aligning ? -(uintptr_t)store->panel % CACHE_LINE / sizeof(real) : 0;
    count stop = store->rows - (store->rows - start) % ROW_STEP;

    for (count row = start; row < stop; row += TILE_ROWS) {
        count rows = smaller(TILE_ROWS, stop - row);
        uintptr_t next_tile = (uintptr_t)(store->panel + (row + rows) * store->parts);
        sweep->ahead = (Lookahead){next_tile, sweep->lines, sweep->lines + (row + rows < stop ? lines : 0), pace, 0};
        Columns in_place = {store->panel + row, store->stride, plan->span.stop};
        if (in_buffer) run_in_buffer(sweep, (Range){row, row + rows}, (Range){0, 0});
        else run_tile(sweep, slice(in_place, plan->span.start, length(plan->span)), rows);
    }
    sweep->ahead = (Lookahead){(uintptr_t)store->panel, sweep->lines, sweep->lines, 0, 0};
    run_in_buffer(sweep, (Range){0, start}, (Range){stop, store->rows});
}

/* A real product; below the diagonal of the part that left and right share, its mirror image. */
INLINE dd total(const Sweep *sweep, count i, count j) {
    count diagonal = sweep->plan.right.start - sweep->plan.left.start;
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
    const Plan *plan = &sweep->plan;
    for (count i = 0; i < length(plan->left); i += plan->store.parts) {
        for (count j = 0; j < length(plan->right); j += plan->store.parts) {
            if (plan->store.parts == 1) {
                out = put(out, total(sweep, i, j), limbs);
            } else {
                out = put(out, dd_add(total(sweep, i, j), total(sweep, i + 1, j + 1)), limbs);
                out = put(out, dd_add(total(sweep, i, j + 1), dd_negate(total(sweep, i + 1, j))), limbs);
            }
        }
    }
}

static void *take(uintptr_t *room, count bytes) {
    void *start = (void *)*room;
    *room += round_up(bytes, CACHE_LINE);
    return start;
}

/* Shares out the memory from `room` on, and returns where that ends. */
static uintptr_t lay_out(Sweep *sweep, uintptr_t room) {
    const Plan *plan = &sweep->plan;
    /* An odd number of cache lines between columns spreads them over all cache sets. */
    count stride = TILE_ROWS + CACHE_LINE / sizeof(real), span = length(plan->span), scratch = plan->scratch_columns;
    room += -room % CACHE_LINE;
    sweep->buffer = (Columns){take(&room, span * stride * sizeof(real)), stride, span};
    sweep->scratch = (Columns){take(&room, scratch * stride * sizeof(real)), stride, scratch};
    sweep->totals.stride = length(plan->right) + 4;
    sweep->totals.hi = take(&room, length(plan->left) * sweep->totals.stride * sizeof(double));
    sweep->totals.lo = take(&room, length(plan->left) * sweep->totals.stride * sizeof(double));
    sweep->bounds = take(&room, sweep->totals.stride * sizeof(double));
    sweep->work = take(&room, 2 * STEP_VECTORS * scratch * sizeof(wide));
    sweep->lines = take(&room, (span * TILE_LINES + MOST_FETCHES) * sizeof(uintptr_t));
    return room;
}

/* Enough work for any sweep over that many columns, with updates and a product of that width. */
EXPORT int64_t most_work(const Store *store, int64_t columns, int64_t width) {
    Range all = in_reals(store, (Range){0, columns}), block = in_reals(store, (Range){0, width});
    Sweep sweep = {.plan = {.left = all, .right = block, .span = all, .scratch_columns = length(block)}};
    count packed = (length(all) + 2 * length(block)) * length(block) * sizeof(double) + length(all) + 4 * sizeof(Step);
    return lay_out(&sweep, 0) + CACHE_LINE + packed;
}

EXPORT int64_t sweep(Store *store, const Range *left, const Range *right, int64_t extended, double *out, real *annex,
                     int64_t split) {
    Sweep sweep = {.plan = {.store = *store, .left = in_reals(store, *left), .right = in_reals(store, *right)}};
    Plan *plan = &sweep.plan;
    plan->extended = store->parts * extended;
    plan->split = annex ? store->parts * split : PTRDIFF_MAX;
    plan->displacement = ((intptr_t)annex - (intptr_t)store->panel) / (count)sizeof(real) - split * store->stride;
    count packed = measure_plan(plan);
    uintptr_t start = (uintptr_t)store->work, end = lay_out(&sweep, start + packed);
    if (end > start + store->work_room) return end - start + CACHE_LINE;

    pack_plan(plan, store->work);
    memset(sweep.totals.hi, 0, (char *)sweep.bounds - (char *)sweep.totals.hi);
    if (plan->columns_in_use) run_tiles(&sweep);
    write_product(&sweep, extended && !SINGLE ? 2 : 1, out);
    store->queued = 0;
    return 0;
}
