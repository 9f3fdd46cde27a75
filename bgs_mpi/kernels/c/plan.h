/* What one sweep over the panel is to do, decoded from the program that native.py writes.
 *
 * Complex column j counts as real columns 2j and 2j + 1 throughout, and complex coefficients come as
 * real 2 x 2 blocks, so that one set of kernels serves both. */
#pragma once

#include "arguments.h"
#include "tile.h"

enum { SUBTRACT, SOLVE, SOLVE_EXTENDED, COMBINE };

INLINE count length(Range range) { return range.stop - range.start; }

/* A program is this header, then each update followed by its C and its R, if any, as row-major doubles. */
typedef struct {
    real *panel;
    int64_t rows, stride, parts; /* stride in reals; parts is 2 for complex entries */
    Range left, right;           /* of the inner product; empty for none */
    int64_t extended;            /* how many of the first right columns need the square of the precision */
    int64_t updates;
} Header;

typedef struct {
    int64_t kind;
    Range target, against;
    Range live; /* the columns of R in which the target's rows may be nonzero */
} Update;

typedef struct {
    Update update;
    const double *C, *R;
} Source;

INLINE Source next_update(const char **cursor) {
    Source source;
    memcpy(&source.update, *cursor, sizeof source.update);
    count width = length(source.update.target), kind = source.update.kind;
    source.C = (const double *)(*cursor + sizeof source.update);
    source.R = source.C + length(source.update.against) * width;
    *cursor = (const char *)(source.R + width * width * (kind == SOLVE ? 1 : kind == SOLVE_EXTENDED ? 2 : 0));
    return source;
}

typedef struct {
    Update update;
    real *packed;
    dd *packed_extended;
} Step;

enum { UNUSED, READ, WRITTEN };

typedef struct {
    Header header;
    Step *steps;
    Range span;            /* from the first to the last column in use */
    unsigned char *use;    /* for each real column of the span */
    count columns_in_use;
    count scratch_columns; /* the widest update that is not done in place */
    count operations;      /* multiply-adds per row, roughly */
    void *memory;
} Plan;

/* Returns 0 if memory ran out. Otherwise the caller frees plan->memory. */
int read_plan(const char *program, Plan *plan);
