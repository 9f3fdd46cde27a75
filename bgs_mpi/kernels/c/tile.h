/* The contract between the sweep and the kernels that work on one tile of rows. */
#pragma once

#include "vector.h"

/* Tiles have a multiple of this many rows, so no kernel has a remainder loop. */
enum { STEP_VECTORS = REGISTERS == 32 ? 4 : 6, ROW_STEP = STEP_VECTORS * LANES, CACHE_LINE = 64 };

/* A dozen columns of a tile fit the first-level cache, and some hundreds the second. */
enum { TILE_LINES = 32 / STEP_VECTORS * STEP_VECTORS, TILE_ROWS = TILE_LINES * CACHE_LINE / sizeof(real) };

/* After this many rows, running sums start anew. Equal terms all round the same way, so the error can grow in
 * proportion to the terms per lane, and that must not depend on the instruction set. */
enum { STRETCH = TILE_LINES * LANES };

typedef ptrdiff_t count;

/* The first test lets the compiler drop the loop over stretches where one covers a tile. */
INLINE int is_another_stretch(count row, count rows) { return STRETCH < (int)TILE_ROWS && row < rows; }

/* Neighbouring columns of a tile; column j starts at first + j * stride. */
typedef struct {
    real *first;
    count stride, width;
} Columns;

INLINE Columns slice(Columns all, count start, count width) {
    return (Columns){all.first + start * all.stride, all.stride, width};
}

INLINE count smaller(count a, count b) { return a < b ? a : b; }
INLINE count larger(count a, count b) { return a > b ? a : b; }

/* The size of the next group when `left` items go into groups of at most `most`, with no tiny one at the end. */
INLINE int next_group(count left, int most) {
    if (left > most * (most - 1) || left == most) return most;
    const int groups = ((int)left + most - 1) / most;
    int size = 1; /* left / groups, rounded up, without the wait for a division */
    UNROLLED for (int smaller_size = 1; smaller_size < most; smaller_size++) size += smaller_size * groups < left;
    return size;
}

/* Kernels fetch the cache lines of the next tile while they compute, so that memory traffic and arithmetic
 * overlap. A table of the lines' offsets keeps the bookkeeping out of their inner loops. */
enum { MOST_FETCHES = 2, PACE_UNIT = 1024 };

/* How many multiply-adds take as long as one term in the square of the precision, with vectors of doubles. */
enum { PRODUCT_COST = SINGLE ? 1 : 3, GRAM_COST = SINGLE ? 1 : 8, SOLVE_COST = SINGLE ? 1 : 10 };

typedef struct {
    uintptr_t tile;
    const uintptr_t *next, *end; /* `end` is followed by MOST_FETCHES more entries */
    count pace, owed;            /* lines per vector multiply-add, and lines behind that pace, in 1 / PACE_UNIT */
} Lookahead;

typedef struct {
    uintptr_t tile;
    const uintptr_t *next;
    count step;
} Fetches;

INLINE void fetch_line(uintptr_t address) { __builtin_prefetch((const void *)address, 0, 2); }

/* Whether turns of that many multiply-adds are short enough to carry all their share. */
INLINE int can_keep_pace(const Lookahead *ahead, count operations) {
    return ahead->pace * operations <= MOST_FETCHES * PACE_UNIT;
}

/* Takes the share of a loop that has this many turns, each of that many multiply-adds. What the turns cannot carry
 * is fetched at once: such a loop would only wait for memory. */
INLINE Fetches plan_fetches(Lookahead *ahead, count turns, count operations) {
    count lines_left = ahead->end - ahead->next;
    ahead->owed += ahead->pace * operations * turns;
    if (ahead->owed <= 0 || lines_left == 0) return (Fetches){0};
    count due = smaller(ahead->owed / PACE_UNIT, lines_left), step = due > turns ? MOST_FETCHES : 1;
    if (step * turns > lines_left) step--;
    count at_once = larger(0, due - step * turns), taken = at_once + step * turns;
    for (count i = 0; i < at_once; i++) fetch_line(ahead->tile + ahead->next[i]);
    Fetches fetches = {ahead->tile, ahead->next + at_once, step};
    ahead->next += taken;
    ahead->owed -= taken * PACE_UNIT;
    return fetches;
}

INLINE void fetch(Fetches *fetches) {
    if (fetches->step == 0) return;
    UNROLLED for (int i = 0; i < MOST_FETCHES; i++) fetch_line(fetches->tile + fetches->next[i]);
    fetches->next += fetches->step;
}

/* Running double-double totals of inner products, row-major. Rows are padded: a kernel adds four
 * entries at a time, of which the last ones may be zero. */
typedef struct {
    double *hi, *lo;
    count stride;
} Totals;

INLINE Totals totals_at(Totals all, count row, count column) {
    count at = row * all.stride + column;
    return (Totals){all.hi + at, all.lo + at, all.stride};
}

/* Adds high + low to four totals. Without a low part there is no need to renormalize. */
INLINE void add_to_totals(Totals at, const quad *high, const quad *low) {
    quad hi, lo;
    memcpy(&hi, at.hi, sizeof hi);
    memcpy(&lo, at.lo, sizeof lo);
    quad sum = hi + *high, from_high = sum - hi;
    lo += (hi - (sum - from_high)) + (*high - from_high);
    hi = sum;
    if (low) {
        lo += *low;
        hi = sum + lo;
        quad from_lo = hi - sum;
        lo = (sum - (hi - from_lo)) + (lo - from_lo);
    }
    memcpy(at.hi, &hi, sizeof hi);
    memcpy(at.lo, &lo, sizeof lo);
}

/* totals += left' * right. Entries (i, j) with j < i - diagonal may be skipped, as mirror images.
 * In all products, left and right come from one tile, and so have one stride. */
void add_products(Columns left, Columns right, count rows, count diagonal, Totals totals, Lookahead *ahead);

/* Powers of two above the norms of the columns. */
void bound_norms(Columns columns, count rows, double *bounds);

/* totals += left' * right to some tens of u^2, relative to the bounds. Without left bounds, the left
 * columns must be parts of unit vectors. */
void add_extended_products(Columns left, Columns right, count rows, const double *left_bounds,
                           const double *right_bounds, Totals totals, Lookahead *ahead);

/* The same to about u^2, at twice the cost, for left and right that start at the same column. Entries
 * below the diagonal may be skipped. */
void add_extended_gram(Columns left, Columns right, count rows, Totals totals, Lookahead *ahead);

/* Lays out row-major C (against x width) and, unless NULL, upper triangular R for apply_update.
 * `packed` has room for (against + width) * width numbers. */
void pack_update(const double *C, count against, const double *R, count width, real *packed);

/* target = (target - against * C) / R by substitution; without `solve`, R is the identity. With it,
 * `against` must be empty or end where the target starts. */
void apply_update(Columns target, Columns against, const real *packed, int solve, count rows, Lookahead *ahead);

/* Lays out upper triangular row-major R for solve_extended. `packed` has room for width * width entries. */
void pack_extended_solve(const dd *R, count width, dd *packed);

/* target = (target + correction) / R, with the sum and the substitution in the square of the working
 * precision and one rounding at the end. `work` has room for 2 * STEP_VECTORS * width vectors. */
void solve_extended(Columns target, Columns correction, const dd *packed, count rows, wide *work, Lookahead *ahead);

/* More columns would neither stay in the first-level cache, nor go into one sum of a substitution. */
enum { THIN = 2, MOST_THIN_COLUMNS = 80 };

/* As apply_update with `solve`, for the up to THIN targets that follow `against`, and then a product with up to THIN
 * right columns. Lane by lane, that of columns i and j is added to sums[i * right.width + j], in one term for every
 * ROW_STEP rows at most. Nothing is fetched ahead. */
typedef struct {
    Columns against, left, right;
    count targets;
    const real *packed;
    vec *sums;
} Thin;

void run_thin(Thin work, count rows);

/* Moves those sums to the totals. */
void collect_thin(vec *sums, count lefts, count rights, Totals totals);
