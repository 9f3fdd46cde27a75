/* Checks of compressed rows, and their entries in the columns of other ranks. */
#include <stdatomic.h>
#include <string.h>

#include "sparse.h"

/* A search through an array for an index that is not below `order`, or for a number that is not finite. */
typedef struct {
    const void *items;
    int64_t count;
    uint64_t order;
    atomic_int found;
    Job job;
} Search;

/* Without their signs, negative indices are the largest. */
#define SEARCH_INDICES(name, type)                                                                 \
    static void name(void *context, int64_t task, int64_t worker) {                                \
        (void)worker;                                                                              \
        Search *search = context;                                                                  \
        const Range mine = part_of(search->count, task, search->job.tasks);                        \
        const type *indices = search->items;                                                       \
        type most = 0;                                                                             \
        for (int64_t k = mine.start; k < mine.stop; k++) most = indices[k] > most ? indices[k] : most; \
        if (most >= search->order || most > (type)-1 / 2) search->found = 1;                       \
    }

SEARCH_INDICES(search_32_bit_indices, uint32_t)
SEARCH_INDICES(search_64_bit_indices, uint64_t)

static void search_doubles(void *context, int64_t task, int64_t worker) {
    (void)worker;
    Search *search = context;
    const Range mine = part_of(search->count, task, search->job.tasks);
    const uint64_t exponent = 0x7FF0000000000000, lowest_bit = 0x0010000000000000;
    uint64_t carries = 0; /* only a full exponent carries into the sign */
    for (int64_t k = mine.start; k < mine.stop; k++) {
        uint64_t bits;
        memcpy(&bits, (const char *)search->items + k * sizeof bits, sizeof bits);
        carries |= (bits & exponent) + lowest_bit;
    }
    if (carries >> 63) search->found = 1;
}

static int64_t finds_nothing(Work *work, const void *items, int64_t count, int64_t item_bytes, int64_t order) {
    Search search = {.items = items, .count = count, .order = order};
    search.job = job_for_bytes(work, &search, count * item_bytes, count);
    if (count) run_job(&search.job);
    return !search.found;
}

/* Whether the rows follow each other within the entries, and every column index is below `order`. */
EXPORT int64_t indices_fit(const Array *row_starts, const void *columns, int64_t index_bytes, int64_t entries,
                           int64_t order) {
    const int64_t *starts = (const int64_t *)row_starts->data, used = starts[row_starts->rows - 1];
    int64_t falls = starts[0] != 0 || used > entries;
    for (int64_t i = 1; i < row_starts->rows; i++) falls |= starts[i] < starts[i - 1];
    Work *search = index_bytes == 8 ? search_64_bit_indices : search_32_bit_indices;
    return !falls && finds_nothing(search, columns, used, index_bytes, order);
}

EXPORT int64_t all_finite(const void *doubles, int64_t count) {
    return finds_nothing(search_doubles, doubles, count, sizeof(double), 0);
}

/* Compresses the nonzero entries that `plan` left out, and lists the rows that have any. Returns how many do. */
EXPORT int64_t take_foreign(const Plan *plan, const int64_t *starts, const void *columns, int64_t index_bytes,
                            const double *values, const Range *own, int64_t *restrict rows,
                            int64_t *restrict new_starts, int64_t *restrict new_columns, double *restrict new_values) {
    const int64_t parts = plan->parts;
    int64_t count = 0, taken = new_starts[0] = 0;
    for (int64_t first = 0; first < plan->rows; first += WINDOW) {
        if (!plan->windows[first / WINDOW].foreign) continue;
        for (int64_t i = first; i < smaller(first + WINDOW, plan->rows); i++) {
            for (int64_t k = starts[i]; k < starts[i + 1]; k++) {
                const int64_t column = index_at(columns, index_bytes, k);
                if (column >= own->start && column < own->stop) continue;
                const double real = values[k * parts], last = values[k * parts + parts - 1];
                if (real == 0 && last == 0) continue;
                new_values[taken * parts] = real, new_values[taken * parts + parts - 1] = last;
                new_columns[taken++] = column;
            }
            if (taken > new_starts[count]) rows[count] = i, new_starts[++count] = taken;
        }
    }
    return count;
}

/* Lists each column once in `distinct`, and replaces it by its place there. Returns the length of that list.
 * `table` holds 2^bits zeros, which is more than that length. */
EXPORT int64_t number_columns(const Array *indices, int64_t *distinct, int64_t *table, int64_t bits) {
    int64_t *columns = (int64_t *)indices->data, count = 0;
    for (int64_t k = 0; k < indices->rows; k++) {
        uint64_t slot = (uint64_t)columns[k] * 0x9E3779B97F4A7C15 >> (64 - bits); /* Fibonacci hashing */
        while (table[slot] && distinct[table[slot] - 1] != columns[k]) slot = (slot + 1) & ((UINT64_C(1) << bits) - 1);
        if (!table[slot]) distinct[count] = columns[k], table[slot] = ++count;
        columns[k] = table[slot] - 1;
    }
    return count;
}

/* Copies the chosen rows of X, one after another. */
EXPORT void pack_rows(const Array *chosen, const Array *X, int64_t parts, double *restrict to) {
    const int64_t *rows = (const int64_t *)chosen->data, width = X->columns * parts;
    for (int64_t j = 0; j < X->columns; j++)
        for (int64_t p = 0; p < parts; p++) {
            const char *column = X->data + j * X->column_step + p * sizeof(double);
            for (int64_t i = 0; i < chosen->rows; i++)
                memcpy(to + i * width + j * parts + p, column + rows[i] * X->row_step, sizeof(double));
        }
}
