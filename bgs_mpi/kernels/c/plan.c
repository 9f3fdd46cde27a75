#include "plan.h"

#include <stdlib.h>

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

static count update_operations(Update update) {
    count width = length(update.target), per_entry = update.kind == SOLVE ? 1 : update.kind == SOLVE_EXTENDED ? 6 : 0;
    return length(update.against) * width + per_entry * width * (width - 1) / 2;
}

static count product_operations(const Header *header) {
    count overlap = larger(0, header->left.stop - header->right.start);
    return length(header->left) * (length(header->right) + header->extended) - overlap * (overlap - 1) / 2;
}

int read_plan(const char *program, Plan *plan) {
    *plan = (Plan){0};
    memcpy(&plan->header, program, sizeof plan->header);
    const Header *header = &plan->header;

    count doubles = 0;
    const char *cursor = program + sizeof *header;
    cover(&plan->span, header->left);
    cover(&plan->span, header->right);
    for (count i = 0; i < header->updates; i++) {
        Update update = next_update(&cursor).update;
        cover(&plan->span, update.target);
        cover(&plan->span, update.against);
        doubles += packed_size(update) + extended_size(update);
    }

    count span = length(plan->span);
    plan->memory = malloc(header->updates * sizeof(Step) + doubles * sizeof(double) + span + 1);
    if (!plan->memory) return 0;
    plan->steps = plan->memory;
    double *room = (double *)(plan->steps + header->updates);
    plan->use = memset(room + doubles, UNUSED, span);

    mark(plan, header->left, READ);
    mark(plan, header->right, READ);
    plan->operations = product_operations(header);
    cursor = program + sizeof *header;
    for (count i = 0; i < header->updates; i++) {
        Source source = next_update(&cursor);
        Update update = source.update;
        count width = length(update.target);
        Step step = plan->steps[i] = (Step){update, (real *)room, (dd *)(room + packed_size(update))};
        room += packed_size(update) + extended_size(update);
        pack_update(source.C, length(update.against), update.kind == SOLVE ? source.R : NULL, width, step.packed);
        if (update.kind == SOLVE_EXTENDED) pack_extended_solve((const dd *)source.R, width, step.packed_extended);
        if (update.kind == SOLVE_EXTENDED || update.kind == COMBINE)
            plan->scratch_columns = larger(plan->scratch_columns, width);
        mark(plan, update.against, READ);
        mark(plan, update.target, WRITTEN);
        plan->operations += update_operations(update);
    }

    for (count j = 0; j < span; j += header->parts) plan->columns_in_use += plan->use[j] != UNUSED;
    return 1;
}
