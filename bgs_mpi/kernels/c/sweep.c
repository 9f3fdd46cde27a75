/* One pass over the panel: tile by tile of rows, the queued updates and then the inner product.
 *
 * The tiles are cut into tasks by the shape of the work alone. Each task sums its own products, and those sums are
 * added in order, so the result has the same bits on any number of threads. */
#include <stdlib.h>

#include "tasks.h"
#include "worker.h"

/* Fewer bytes than this are still in cache from the last sweep, and need no fetching ahead. */
enum { CACHED_BYTES = 1 << 20 };

/* The least multiply-adds in a task, and how many of them take as long as reading a number from memory. */
enum { TASK_OPERATIONS = 1 << 21, READ_OPERATIONS = 12 };

/* With fewer multiply-adds for each number, copying a crowded tile costs more than reading it again. */
enum { COPY_OPERATIONS = 24 };

typedef struct {
    Plan plan;
    Job job;
    Range rows; /* those of the tiles. The others go through the buffer together, in the last task */
    int in_buffer;
    uintptr_t *lines;
    count line_count, pace;
    uintptr_t own_room, helpers_room; /* each thread has a room, with a Worker's memory and two sets of totals */
    count room_bytes;
    Totals totals;
} Sweep;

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

static void *take(uintptr_t *room, count bytes) {
    void *start = (void *)*room;
    *room += round_up(bytes, CACHE_LINE);
    return start;
}

INLINE count totals_stride(const Plan *plan) { return length(plan->right) + 4; }

INLINE count totals_bytes(const Plan *plan) {
    return round_up(length(plan->left) * totals_stride(plan) * sizeof(double), CACHE_LINE);
}

/* Shares out the room that starts there, and returns where it ends. */
static uintptr_t lay_out(Worker *worker, uintptr_t room) {
    const Plan *plan = worker->plan;
    /* An odd number of cache lines between columns spreads them over all cache sets. */
    count stride = TILE_ROWS + CACHE_LINE / sizeof(real), span = length(plan->span), scratch = plan->scratch_columns;
    take(&room, 4 * totals_bytes(plan));
    worker->buffer = (Columns){take(&room, span * stride * sizeof(real)), stride, span};
    worker->scratch = (Columns){take(&room, scratch * stride * sizeof(real)), stride, scratch};
    worker->bounds = take(&room, totals_stride(plan) * sizeof(double));
    worker->work = take(&room, 2 * STEP_VECTORS * scratch * sizeof(wide));
    return room;
}

/* The same for all that a sweep on one thread needs, after its packed plan. */
static uintptr_t lay_out_sweep(Sweep *sweep, uintptr_t room) {
    room += -room % CACHE_LINE;
    sweep->lines = take(&room, (length(sweep->plan.span) * TILE_LINES + MOST_FETCHES) * sizeof(uintptr_t));
    sweep->own_room = room;
    sweep->room_bytes = lay_out(&(Worker){.plan = &sweep->plan}, 0);
    return room + sweep->room_bytes;
}

INLINE uintptr_t room_of(const Sweep *sweep, count thread) {
    return thread ? sweep->helpers_room + (thread - 1) * sweep->room_bytes : sweep->own_room;
}

/* The first task's totals are the sweep's. The other tasks take turns with the other sets. */
static Totals totals_of(const Sweep *sweep, count task) {
    count set = task ? 1 + task % slots_for(sweep->job.threads) : 0, bytes = totals_bytes(&sweep->plan);
    uintptr_t start = room_of(sweep, set / 2) + set % 2 * 2 * bytes;
    return (Totals){(double *)start, (double *)(start + bytes), totals_stride(&sweep->plan)};
}

INLINE count tile_count(const Sweep *sweep) { return (length(sweep->rows) + TILE_ROWS - 1) / TILE_ROWS; }

static void run_task(void *context, int64_t task, int64_t thread) {
    const Sweep *sweep = context;
    const Plan *plan = &sweep->plan;
    const Store *store = &plan->store;
    Worker worker = {.plan = plan, .totals = totals_of(sweep, task)};
    lay_out(&worker, room_of(sweep, thread));
    memset(worker.totals.hi, 0, 2 * totals_bytes(plan));
    if (!plan->columns_in_use) return;
    vec thin_sums[THIN * MOST_THIN_COLUMNS];
    if (!sweep->line_count && is_thin(plan))
        worker.thin_sums = memset(thin_sums, 0, length(plan->left) * length(plan->right) * sizeof(vec));

    Range tiles = part_of(tile_count(sweep), task, sweep->job.tasks);
    count stop = smaller(sweep->rows.start + tiles.stop * TILE_ROWS, sweep->rows.stop);
    count last_of_mine = sweep->job.threads == 1 ? sweep->rows.stop : stop;
    for (count row = sweep->rows.start + tiles.start * TILE_ROWS; row < stop; row += TILE_ROWS) {
        count rows = smaller(TILE_ROWS, stop - row), lines = row + rows < last_of_mine ? sweep->line_count : 0;
        uintptr_t next_tile = (uintptr_t)(store->panel + (row + rows) * store->parts);
        worker.ahead = (Lookahead){next_tile, sweep->lines, sweep->lines + lines, sweep->pace, 0};
        Columns in_place = {store->panel + row, store->stride, plan->span.stop};
        if (sweep->in_buffer) run_in_buffer(&worker, (Range){row, row + rows}, (Range){0, 0});
        else run_tile(&worker, slice(in_place, plan->span.start, length(plan->span)), rows);
    }
    worker.ahead = (Lookahead){(uintptr_t)store->panel, sweep->lines, sweep->lines, 0, 0};
    if (task == sweep->job.tasks - 1)
        run_in_buffer(&worker, (Range){0, sweep->rows.start}, (Range){sweep->rows.stop, store->rows});
    collect_products(&worker);
}

static void add_totals_of_task(void *context, int64_t task) {
    const Sweep *sweep = context;
    const Totals from = totals_of(sweep, task);
    for (count k = 0, entries = task ? totals_bytes(&sweep->plan) / sizeof(double) : 0; k < entries; k += 4) {
        quad high, low;
        memcpy(&high, from.hi + k, sizeof high);
        memcpy(&low, from.lo + k, sizeof low);
        add_to_totals(totals_at(sweep->totals, 0, k), &high, &low);
    }
}

/* Many tasks even out the threads' loads, and each costs a little. A power of two suits most numbers of threads. */
static count task_count(const Sweep *sweep) {
    const Plan *plan = &sweep->plan;
    count per_row = plan->operations + READ_OPERATIONS * plan->store.parts * plan->columns_in_use, tasks = 1;
    while (tasks * tasks < tile_count(sweep) && 2 * tasks * TASK_OPERATIONS <= length(sweep->rows) * per_row)
        tasks *= 2;
    return tasks;
}

/* Real tiles start at a cache line, and are worked on where they lie, unless crowded. */
static void arrange_tiles(Sweep *sweep) {
    const Plan *plan = &sweep->plan;
    const Store *store = &plan->store;
    sweep->line_count = list_lines(plan, sweep->lines);
    sweep->pace = 1 + PACE_UNIT * sweep->line_count / larger(1, plan->operations * (TILE_ROWS / LANES));
    int repays_copy = store->rows > 4 * TILE_ROWS && plan->operations >= COPY_OPERATIONS * plan->columns_in_use;
    sweep->in_buffer = store->parts == 2 || plan->refused || (repays_copy && is_crowded(plan));
    int worth_aligning =
        store->parts == 1 && store->stride * sizeof(real) % CACHE_LINE == 0 && store->rows > 4 * TILE_ROWS;
    count start = worth_aligning ? -(uintptr_t)store->panel % CACHE_LINE / sizeof(real) : 0;
    sweep->rows = (Range){start, store->rows - (store->rows - start) % ROW_STEP};
}

static void run_tasks(Sweep *sweep) {
    count tasks = task_count(sweep), threads = threads_for(tasks);
    void *memory = threads > 1 ? malloc((threads - 1) * sweep->room_bytes + CACHE_LINE) : NULL;
    sweep->helpers_room = (uintptr_t)memory + -(uintptr_t)memory % CACHE_LINE;
    sweep->job = (Job){run_task, add_totals_of_task, sweep, tasks, memory ? threads : 1};
    sweep->totals = totals_of(sweep, 0);
    run_job(&sweep->job);
    free(memory);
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

/* Enough work for any sweep over that many columns, with updates and a product of that width. */
EXPORT int64_t most_work(const Store *store, int64_t columns, int64_t width) {
    Range all = in_reals(store, (Range){0, columns}), block = in_reals(store, (Range){0, width});
    Sweep sweep = {.plan = {.left = all, .right = block, .span = all, .scratch_columns = length(block)}};
    count packed = (length(all) + 2 * length(block)) * length(block) * sizeof(double) + length(all) + 4 * sizeof(Step);
    return lay_out_sweep(&sweep, 0) + CACHE_LINE + packed;
}

static int64_t run_sweep(Store *store, Sweep *sweep, double *out) {
    Plan *plan = &sweep->plan;
    count packed = measure_plan(plan);
    uintptr_t start = (uintptr_t)store->work, end = lay_out_sweep(sweep, start + packed);
    if (end > start + store->work_room) return end - start + CACHE_LINE;

    pack_plan(plan, store->work);
    arrange_tiles(sweep);
    run_tasks(sweep);
    write_product(sweep, plan->extended && !SINGLE ? 2 : 1, out);
    store->queued = 0;
    return 0;
}

EXPORT int64_t sweep(Store *store, const Range *left, const Range *right, int64_t extended, double *out, real *annex,
                     int64_t split) {
    if (!store->queued && !length(*right)) return 0;
    Sweep sweep = {.plan = {.store = *store, .left = in_reals(store, *left), .right = in_reals(store, *right)}};
    Plan *plan = &sweep.plan;
    plan->extended = store->parts * extended;
    plan->split = annex ? store->parts * split : PTRDIFF_MAX;
    plan->displacement = ((intptr_t)annex - (intptr_t)store->panel) / (count)sizeof(real) - split * store->stride;
    return run_sweep(store, &sweep, out);
}

EXPORT int64_t try_sweep(Store *store, const Range *block, const double *most_square, double *out, char *refused) {
    const Range columns = in_reals(store, *block);
    Sweep sweep = {.plan = {*store, columns, columns, .split = PTRDIFF_MAX, .refused = refused}};
    sweep.plan.most_square = *most_square;
    return run_sweep(store, &sweep, out);
}
