/* What one sweep over the panel is to do: the queue, packed for the kernels, and a product. Ranges are in reals. */
#pragma once

#include "store.h"

typedef struct {
    Update update;
    real *packed;
    dd *packed_extended;
} Step;

enum { UNUSED, READ, WRITTEN };

typedef struct {
    Store store;
    Range left, right; /* of the inner product; empty for none */
    count extended;    /* how many of the first right columns need the square of the precision */
    count split;       /* columns from here on lie in the annex, */
    count displacement; /* this many reals from where they would be in the panel */
    char *refused;      /* NULL, or as for try_sweep, */
    double most_square; /* with this bound */

    /* From measure_plan */
    count updates;
    Range span;            /* from the first to the last column in use */
    count scratch_columns; /* the widest update that is not done in place */

    /* From pack_plan */
    Step *steps;
    unsigned char *use; /* for each column of the span */
    count columns_in_use;
    count operations; /* multiply-adds per row, roughly */
} Plan;

/* Where the real or complex column with this real column starts, in reals from the panel. */
INLINE count column_offset(const Plan *plan, count column) {
    return (plan->store.parts == 1 ? column : column / 2) * plan->store.stride +
           (column < plan->split ? 0 : plan->displacement);
}

/* Returns the bytes that pack_plan needs. */
count measure_plan(Plan *plan);
void pack_plan(Plan *plan, void *memory);

/* Whether run_thin can do all of a packed plan. */
int is_thin(const Plan *plan);
