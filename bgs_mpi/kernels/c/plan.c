#include "plan.h"

static void cover(Range *span, Range range) {
    if (length(range) == 0) return;
    *span = length(*span) ? (Range){smaller(span->start, range.start), larger(span->stop, range.stop)} : range;
}

static void mark(Plan *plan, Range range, unsigned char use) {
    for (count j = range.start; j < range.stop; j++)
        if (plan->use[j - plan->span.start] < use) plan->use[j - plan->span.start] = use;
}

/* In doubles, whatever the working precision, so that everything after it stays aligned. */
static count packed_size(Update update) {
    return (length(update.against) + length(update.target)) * length(update.target);
}

static count extended_size(Update update) {
    return update.kind == SOLVE_EXTENDED ? 2 * length(update.target) * length(update.target) : 0;
}

enum { WIDENING = LANES / WIDE_LANES };

static count triangle(count width) { return width * (width + 1) / 2; }

static count update_operations(Update update) {
    count width = length(update.target), operations = length(update.against) * width;
    if (update.kind == SOLVE_EXTENDED) return operations + WIDENING * SOLVE_COST * triangle(width);
    return operations + (update.kind == SOLVE ? triangle(width - 1) : 0);
}

static count product_operations(const Plan *plan) {
    count overlap = larger(0, plan->left.stop - plan->right.start), U = plan->extended;
    count with_U = U * (length(plan->left) - overlap + length(plan->right) - U);
    count extra = (WIDENING * PRODUCT_COST - 1) * with_U + (WIDENING * GRAM_COST - 1) * triangle(U);
    return length(plan->left) * length(plan->right) - triangle(overlap - 1) + extra;
}

count measure_plan(Plan *plan) {
    count doubles = 0;
    cover(&plan->span, plan->left);
    cover(&plan->span, plan->right);
    for (char *at = plan->store.queue; at < plan->store.queue + plan->store.queued; at = queued_at(at).next) {
        Update update = queued_at(at).update;
        cover(&plan->span, update.target);
        cover(&plan->span, update.against);
        doubles += packed_size(update) + extended_size(update);
        if (update.kind == SOLVE_EXTENDED || update.kind == COMBINE)
            plan->scratch_columns = larger(plan->scratch_columns, length(update.target));
        plan->updates++;
    }
    return plan->updates * sizeof(Step) + doubles * sizeof(double) + length(plan->span);
}

void pack_plan(Plan *plan, void *memory) {
    plan->steps = memory;
    double *room = (double *)(plan->steps + plan->updates);
    char *at = plan->store.queue;
    for (count i = 0; i < plan->updates; i++) {
        Queued queued = queued_at(at);
        Update update = queued.update;
        count width = length(update.target);
        Step step = plan->steps[i] = (Step){update, (real *)room, (dd *)(room + packed_size(update))};
        pack_update(queued.C, length(update.against), update.kind == SOLVE ? queued.R : NULL, width, step.packed);
        if (update.kind == SOLVE_EXTENDED) pack_extended_solve((const dd *)queued.R, width, step.packed_extended);
        room += packed_size(update) + extended_size(update);
        at = queued.next;
    }

    plan->use = memset(room, UNUSED, length(plan->span));
    mark(plan, plan->left, READ);
    mark(plan, plan->right, READ);
    plan->operations = product_operations(plan);
    for (count i = 0; i < plan->updates; i++) {
        Update update = plan->steps[i].update;
        mark(plan, update.against, READ);
        mark(plan, update.target, WRITTEN);
        plan->operations += update_operations(update);
    }
    for (count j = 0; j < length(plan->span); j += plan->store.parts) plan->columns_in_use += plan->use[j] != UNUSED;
}

int is_thin(const Plan *plan) {
    const count rights = length(plan->right);
    if (!rights || rights > THIN || length(plan->span) > MOST_THIN_COLUMNS) return 0;
    if (plan->extended || plan->refused) return 0;
    if (plan->updates != 1) return plan->updates == 0;
    return plan->steps->update.kind == SOLVE && length(plan->steps->update.target) <= THIN;
}
