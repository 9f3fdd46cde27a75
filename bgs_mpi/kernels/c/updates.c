/* target = (target - against * C) / R on a tile, in the working precision. */
#include "full_blocks.h"
#include "tile.h"

/* A strip of rows stays in the nearest cache while all groups of target columns use it. */
enum { MOST_TARGETS = REGISTERS == 32 ? 6 : 4, STRIP = 2 * ROW_STEP, MOST_VECTORS = 2 * STEP_VECTORS };

/* Sums start from zero, and in a substitution anew after this many terms. Each of many tiny terms would otherwise be
 * rounded to the size of the target, or of one large term that cancels it. A plain subtraction keeps one sum, so that
 * the named methods lose what they are published to lose. */
enum { MOST_TERMS = 64 };

/* Each group of target columns gets its negated coefficients in the order in which it uses them: the rows
 * of C, the rows of R above the group, then the group's own triangle with reciprocals on the diagonal. */
void pack_update(const double *C, count against, const double *R, count width, real *packed) {
    for (count start = 0, targets; start < width; start += targets) {
        targets = next_group(width - start, MOST_TARGETS);
        for (count i = 0; i < against; i++)
            for (count j = start; j < start + targets; j++) *packed++ = (real)-C[i * width + j];
        for (count i = 0; R && i < start + targets; i++)
            for (count j = start; j < start + targets; j++)
                *packed++ = (real)(i == j ? 1 / R[i * width + j] : -R[i * width + j]);
    }
}

/* The shorter side stays in registers. */
INLINE void add_column(const int targets, const int vectors, vec sums[][MOST_VECTORS], const real *column,
                       const real *weights) {
#if HAS_FULL_BLOCKS
    if (targets == 4) {
        ADD_FULL_COLUMN(sums, column, weights, 0);
        return;
    }
#endif
    const int hold_weights = targets < vectors, fewer = hold_weights ? targets : vectors;
    const int more = targets + vectors - fewer;
    vec held[STEP_VECTORS];
    UNROLLED for (int k = 0; k < fewer; k++)
        held[k] = hold_weights ? splat(weights[k]) : load(column + k * LANES);
    UNROLLED for (int n = 0; n < more; n++) {
        vec other = hold_weights ? load_once(column + n * LANES, fewer) : splat(weights[n]);
        UNROLLED for (int k = 0; k < fewer; k++) {
            vec *sum = hold_weights ? &sums[k][n] : &sums[n][k];
            *sum = multiply_add(held[k], other, *sum);
        }
    }
}

INLINE void add_columns(const int targets, const int vectors, vec sums[][MOST_VECTORS], Columns from,
                        const real *weights, Lookahead *ahead) {
    const real *column = from.first, *end = weights + from.width * targets;
#if HAS_FULL_BLOCKS
    if (targets == 4 && can_keep_pace(ahead, 4 * targets * vectors)) {
        Fetches fetches = plan_fetches(ahead, from.width / 4, 4 * targets * vectors);
        for (const real *last = end - 4 * targets; weights <= last; weights += 4 * targets) {
            ADD_FULL_COLUMN(sums, column, weights, 0);
            ADD_FULL_COLUMN(sums, column += from.stride, weights, 1);
            ADD_FULL_COLUMN(sums, column += from.stride, weights, 2);
            ADD_FULL_COLUMN(sums, column += from.stride, weights, 3);
            column += from.stride;
            fetch(&fetches);
        }
        if (weights == end) return;
    }
#endif
    Fetches fetches = plan_fetches(ahead, (end - weights) / targets, targets * vectors);
    for (; weights < end; weights += targets, column += from.stride) {
        add_column(targets, vectors, sums, column, weights);
        fetch(&fetches);
    }
}

INLINE void update_group(const int targets, const int vectors, Columns target, Columns from, const real *weights,
                         const int solve, count rows, Lookahead *ahead) {
    const real *triangle = weights + from.width * targets;
    for (; rows > 0; rows -= vectors * LANES, from.first += vectors * LANES, target.first += vectors * LANES) {
        vec sums[MOST_TARGETS][MOST_VECTORS];
        UNROLLED for (int j = 0; j < targets; j++)
            UNROLLED for (int v = 0; v < vectors; v++) sums[j][v] = splat(0);
        add_columns(targets, vectors, sums, from, weights, ahead);

        real *column = target.first;
        UNROLLED for (int j = 0; j < targets; j++, column += target.stride) {
            UNROLLED for (int v = 0; v < vectors; v++) sums[j][v] += load(column + v * LANES);
            UNROLLED for (int later = j; later < targets; later++) {
                if (!solve) break;
                vec weight = splat(triangle[j * targets + later]);
                UNROLLED for (int v = 0; v < vectors; v++) {
                    if (later == j) sums[j][v] *= weight;
                    else sums[later][v] = multiply_add(sums[j][v], weight, sums[later][v]);
                }
            }
            UNROLLED for (int v = 0; v < vectors; v++) store(column + v * LANES, sums[j][v]);
        }
    }
}

INLINE void update_sized_group(const int targets, Columns target, Columns from, const real *weights, const int solve,
                               count rows, Lookahead *ahead) {
    const int vectors = REGISTERS == 32 || targets <= 2 ? STEP_VECTORS : 3;
    if (targets > MOST_TARGETS) return;
    /* With few targets, longer runs of each column keep more of its lines on their way. */
    if (REGISTERS == 32 && targets <= 2 && rows % STRIP == 0)
        update_group(targets, MOST_VECTORS, target, from, weights, solve, rows, ahead);
    else update_group(targets, vectors, target, from, weights, solve, rows, ahead);
}

/* Each is a function of its own. Inlined into one, they would compete for registers, and be some 4% slower. */
typedef void Kernel(const Columns *target, const Columns *from, const real *weights, count rows, Lookahead *ahead);

#define KERNEL(name, targets, solve)                                                                                \
    static void name(const Columns *target, const Columns *from, const real *weights, count rows, Lookahead *ahead) { \
        update_sized_group(targets, *target, *from, weights, solve, rows, ahead);                                   \
    }
#define KERNELS(targets) KERNEL(subtract_##targets, targets, 0) KERNEL(solve_##targets, targets, 1)
KERNELS(1) KERNELS(2) KERNELS(3) KERNELS(4) KERNELS(5) KERNELS(6)

static Kernel *const subtractions[] = {NULL, subtract_1, subtract_2, subtract_3, subtract_4, subtract_5, subtract_6};
static Kernel *const substitutions[] = {NULL, solve_1, solve_2, solve_3, solve_4, solve_5, solve_6};

INLINE Columns from_row(Columns all, count row) { return (Columns){all.first + row, all.stride, all.width}; }

/* The terms from `done` on, up to the next restart, of each group that has any left. Returns whether more follow. */
INLINE int update_strip(Columns target, Columns against, const real *packed, int solve, count done, count rows,
                        Lookahead *ahead) {
    /* A few more terms spare the last ones a turn of their own. */
    enum { MOST_LAST_TERMS = MOST_TERMS + MOST_TERMS / 4 };
    int unfinished = 0;
    for (count start = 0, targets; start < target.width; start += targets) {
        targets = next_group(target.width - start, MOST_TARGETS);
        const count terms = against.width + (solve ? start : 0), rest = terms - done;
        const real *weights = packed + done * targets;
        packed += (terms + (solve ? targets : 0)) * targets;
        if (done && rest + MOST_TERMS <= MOST_LAST_TERMS) continue; /* an earlier turn was its last */
        unfinished = solve && rest > MOST_LAST_TERMS;
        Columns group = slice(target, start, targets);
        Columns from = solve ? slice(target, done - against.width, unfinished ? MOST_TERMS : rest) : against;
        (solve && !unfinished ? substitutions : subtractions)[targets](&group, &from, weights, rows, ahead);
    }
    return unfinished;
}

/* All strips take the same terms in turn, so that those columns and their weights stay in cache. */
void apply_update(Columns target, Columns against, const real *packed, int solve, count rows, Lookahead *ahead) {
    const count strip = target.width > MOST_TARGETS ? STRIP : rows;
    for (count done = 0, unfinished = rows > 0; unfinished; done += MOST_TERMS)
        for (count row = 0; row < rows; row += strip)
            unfinished = update_strip(from_row(target, row), from_row(against, row), packed, solve, done,
                                      smaller(rows - row, strip), ahead);
}
