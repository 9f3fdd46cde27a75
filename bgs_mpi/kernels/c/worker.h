/* One thread's part in a sweep: running the plan on a tile. */
#pragma once

#include "plan.h"

typedef struct {
    const Plan *plan;
    Columns buffer, scratch;
    Totals totals;
    double *bounds;
    wide *work;
    vec *thin_sums;  /* NULL, unless tiles go to run_thin */
    count thin_rows; /* that have gone into them */
    Lookahead ahead;
} Worker;

INLINE count round_up(count x, count step) { return (x + step - 1) / step * step; }

/* The updates and then the product, on a multiple of ROW_STEP rows of the plan's span. */
void run_tile(Worker *worker, Columns tile, count rows);

/* The same for two runs of the panel's rows, as one tile in the buffer, padded with zeros. */
void run_in_buffer(Worker *worker, Range first, Range second);

/* After the last tile, this completes the totals. */
void collect_products(Worker *worker);
