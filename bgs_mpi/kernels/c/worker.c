#include "worker.h"

INLINE Columns select_columns(const Worker *worker, Columns tile, Range range) {
    const Plan *plan = worker->plan;
    Columns selected = slice(tile, length(range) ? range.start - plan->span.start : 0, length(range));
    if (range.start >= plan->split && tile.first != worker->buffer.first) selected.first += plan->displacement;
    return selected;
}

static void run_step(Worker *worker, const Step *step, Columns tile, count rows) {
    Columns target = select_columns(worker, tile, step->update.target);
    Columns against = select_columns(worker, tile, step->update.against);
    count kind = step->update.kind;
    if (kind == SUBTRACT || kind == SOLVE) {
        apply_update(target, against, step->packed, kind == SOLVE, rows, &worker->ahead);
        return;
    }
    Columns scratch = slice(worker->scratch, 0, target.width);
    memset(scratch.first, 0, scratch.width * scratch.stride * sizeof(real));
    apply_update(scratch, against, step->packed, 0, rows, &worker->ahead);
    if (kind == SOLVE_EXTENDED) {
        solve_extended(target, scratch, step->packed_extended, rows, worker->work, &worker->ahead);
        return;
    }
    for (count j = 0; j < target.width; j++)
        for (count i = 0; i < rows; i++) target.first[j * target.stride + i] = -scratch.first[j * scratch.stride + i];
}

/* left is [Q U X] or a start of it, and right is [U X]. Every product that involves U is extended. */
static void run_product(Worker *worker, Columns tile, count rows) {
    const Plan *plan = worker->plan;
    Columns left = select_columns(worker, tile, plan->left), right = select_columns(worker, tile, plan->right);
    count diagonal = plan->right.start - plan->left.start, extended = plan->extended;
    Lookahead *ahead = &worker->ahead;
    if (extended == 0) {
        add_products(left, right, rows, diagonal, worker->totals, ahead);
        return;
    }
    count above = smaller(diagonal, left.width), through = smaller(diagonal + extended, left.width);
    Columns Q = slice(left, 0, above), left_of_U = slice(left, above, through - above);
    Columns U = slice(right, 0, extended), X = slice(right, extended, right.width - extended);
    Totals totals = worker->totals;
    double *bounds = worker->bounds;
    if (Q.width || X.width) bound_norms(right, rows, bounds);
    add_extended_gram(left_of_U, U, rows, totals_at(totals, above, 0), ahead);
    add_extended_products(left_of_U, X, rows, bounds, bounds + extended, totals_at(totals, above, extended), ahead);
    add_extended_products(Q, U, rows, NULL, bounds, totals, ahead);
    add_products(Q, X, rows, diagonal, totals_at(totals, 0, extended), ahead);
    add_products(slice(left, through, left.width - through), X, rows, 0, totals_at(totals, through, extended), ahead);
}

void collect_products(Worker *worker) {
    const Plan *plan = worker->plan;
    if (worker->thin_rows) collect_thin(worker->thin_sums, length(plan->left), length(plan->right), worker->totals);
    worker->thin_rows = 0;
}

static void run_thin_tile(Worker *worker, Columns tile, count rows) {
    const Plan *plan = worker->plan;
    Thin work = {.sums = worker->thin_sums};
    work.left = select_columns(worker, tile, plan->left), work.right = select_columns(worker, tile, plan->right);
    if (plan->updates) {
        const Columns target = select_columns(worker, tile, plan->steps->update.target);
        const count terms = length(plan->steps->update.against);
        work.against = slice(target, -terms, terms), work.targets = target.width, work.packed = plan->steps->packed;
    }
    if (worker->thin_rows + rows > TILE_LINES * ROW_STEP) collect_products(worker); /* as after a STRETCH */
    run_thin(work, rows);
    worker->thin_rows += rows;
}

void run_tile(Worker *worker, Columns tile, count rows) {
    if (worker->thin_sums) {
        run_thin_tile(worker, tile, rows);
        return;
    }
    for (count i = 0; i < worker->plan->updates; i++) run_step(worker, worker->plan->steps + i, tile, rows);
    if (length(worker->plan->right)) run_product(worker, tile, rows);
}

/* Copies rows of the panel to the buffer from its row `at` on, real and imaginary parts apart; or back. */
INLINE void transfer(const Worker *worker, Range rows, count at, const int back) {
    const Plan *plan = worker->plan;
    count parts = plan->store.parts, stride = worker->buffer.stride, n = length(rows);
    for (count j = 0; n && j < length(plan->span); j += parts) {
        if (plan->use[j] < (back ? WRITTEN : READ)) continue;
        real *restrict panel = plan->store.panel + column_offset(plan, plan->span.start + j) + rows.start * parts;
        real *restrict buffer = worker->buffer.first + j * stride + at;
        if (parts == 1 && back) memcpy(panel, buffer, n * sizeof(real));
        else if (parts == 1) memcpy(buffer, panel, n * sizeof(real));
        else if (back) for (count i = 0; i < n; i++) panel[2 * i] = buffer[i], panel[2 * i + 1] = buffer[stride + i];
        else for (count i = 0; i < n; i++) buffer[i] = panel[2 * i], buffer[stride + i] = panel[2 * i + 1];
    }
}

static int has_grown_too_long(const Worker *worker) {
    const Plan *plan = worker->plan;
    for (count j = 0; j < length(plan->right); j += plan->store.parts) {
        double square = 0;
        for (count k = j; k < j + plan->store.parts; k++) square += *totals_at(worker->totals, k, k).hi;
        if (!(square <= plan->most_square)) return 1;
    }
    return 0;
}

void run_in_buffer(Worker *worker, Range first, Range second) {
    count used = length(first) + length(second), rows = round_up(used, ROW_STEP);
    for (count j = 0; used < rows && j < worker->buffer.width; j++)
        memset(worker->buffer.first + j * worker->buffer.stride + rows - ROW_STEP, 0, ROW_STEP * sizeof(real));
    transfer(worker, first, 0, 0);
    transfer(worker, second, length(first), 0);
    if (rows) run_tile(worker, worker->buffer, rows);
    char *refused = worker->plan->refused;
    if (refused && has_grown_too_long(worker)) {
        memset(refused + first.start, 1, length(first));
        memset(refused + second.start, 1, length(second));
        return;
    }
    transfer(worker, first, 0, 1);
    transfer(worker, second, length(first), 1);
}
