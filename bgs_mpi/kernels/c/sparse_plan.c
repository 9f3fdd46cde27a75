/* From compressed rows to the format of sparse.h, in one pass through memory. */
#include <string.h>

#include "sparse.h"

enum { MOST_DIAGONALS = 1024 };

/* The rows of one window. Of their columns, only `own` go into the plan. */
typedef struct {
    const int64_t *starts;
    const void *columns;
    const double *values;
    Range own;
    int64_t first, count;
} Rows;

/* Constant wherever it is passed, so that the compiler makes a loop for each case. */
typedef struct {
    int index_bytes, parts, all_own;
} Kind;

INLINE int is_own(const Rows *rows, const Kind kind, int64_t column) {
    return kind.all_own || (uint64_t)(column - rows->own.start) < (uint64_t)(rows->own.stop - rows->own.start);
}

INLINE Range span_of_columns(const Rows *rows, const Kind kind) {
    const int64_t start = rows->starts[0], stop = rows->starts[rows->count];
    if (start == stop) return (Range){rows->own.start, rows->own.start};
#define RETURN_SPAN(type)                                                                                 \
    {                                                                                                     \
        const type *columns = rows->columns;                                                              \
        type least = columns[start], most = least;                                                        \
        for (int64_t k = start; k < stop; k++)                                                            \
            least = columns[k] < least ? columns[k] : least, most = columns[k] > most ? columns[k] : most; \
        return (Range){least, (int64_t)most + 1};                                                         \
    }
    if (kind.index_bytes == 8) RETURN_SPAN(int64_t)
    RETURN_SPAN(int32_t)
}

/* Counts each row's own entries, and returns the span of their columns. */
INLINE Range count_own(const Rows *rows, const Kind kind, int64_t *lengths) {
    /* No branches: own and foreign entries may alternate in any way. */
    int64_t least = rows->own.stop, most = rows->own.start - 1;
    for (int64_t k = rows->starts[0]; k < rows->starts[rows->count]; k++) {
        const int64_t column = index_at(rows->columns, kind.index_bytes, k), own = -(int64_t)is_own(rows, kind, column);
        least = smaller(least, (column & own) | (INT64_MAX & ~own));
        most = -smaller(-most, -(column | ~own));
    }
    for (int64_t i = 0; i < rows->count; i++) {
        int64_t length = 0;
        for (int64_t k = rows->starts[i]; k < rows->starts[i + 1]; k++)
            length += is_own(rows, kind, index_at(rows->columns, kind.index_bytes, k));
        lengths[i] = length;
    }
    return least <= most ? (Range){least, most + 1} : (Range){rows->own.start, rows->own.start};
}

/* Where `offset` is among the sorted offsets, or would be. */
static int64_t position(const int32_t *offsets, int64_t count, int64_t offset) {
    int64_t low = 0;
    while (low < count) {
        int64_t middle = (low + count) / 2;
        if (offsets[middle] < offset) low = middle + 1;
        else count = middle;
    }
    return low;
}

/* Lists the occupied diagonals in order, and ends the list with INT32_MAX. Returns -1 if there are more than `most`. */
INLINE int64_t find_diagonals(const Rows *rows, const Kind kind, int32_t *restrict offsets, int64_t most) {
    int64_t count = 0;
    offsets[0] = INT32_MAX;
    for (int64_t i = 0; i < rows->count; i++) {
        const int64_t on_diagonal = rows->own.start + rows->first + i;
        for (int64_t k = rows->starts[i], d = 0; k < rows->starts[i + 1]; k++) {
            int64_t column = index_at(rows->columns, kind.index_bytes, k), offset = column - on_diagonal;
            if (!is_own(rows, kind, column)) continue;
            if (offsets[d] != offset && offsets[d = position(offsets, count, offset)] != offset) {
                if (count++ == most) return -1;
                memmove(offsets + d + 1, offsets + d, (count - d) * sizeof *offsets);
                offsets[d] = (int32_t)offset;
            }
            d++;
        }
    }
    return count;
}

/* The functions that store a window return where it ends. */
INLINE char *store_diagonals(const Rows *rows, const Kind kind, const int32_t *offsets, int64_t count, char *to) {
    memcpy(to, offsets, count * sizeof *offsets);
    double *restrict values = (double *)(to + rounded_up(count * sizeof *offsets, LINE));
    const int64_t per_group = count * kind.parts * GROUP, length = chunks(rows->count, GROUP) * per_group;
    memset(values, 0, length * sizeof *values);
    for (uint64_t i = 0; i < (uint64_t)rows->count; i++) {
        const int64_t on_diagonal = rows->own.start + rows->first + i;
        double *row = values + i / GROUP * per_group + i % GROUP;
        for (int64_t k = rows->starts[i], d = 0; k < rows->starts[i + 1]; k++) {
            int64_t column = index_at(rows->columns, kind.index_bytes, k), offset = column - on_diagonal;
            if (!is_own(rows, kind, column)) continue;
            if (offsets[d] != offset) d = position(offsets, count, offset);
            for (int p = 0; p < kind.parts; p++) row[(d * kind.parts + p) * GROUP] += rows->values[k * kind.parts + p];
            d++;
        }
    }
    return (char *)(values + length);
}

INLINE void put(char *step, const int parts, const int index_bytes, int64_t lane, const double *value, int64_t index) {
    for (int p = 0; p < parts; p++) ((double *)step)[p * SLICE + lane] = value[p];
    void *indices = step + parts * SLICE * sizeof(double);
    if (index_bytes == 2) ((uint16_t *)indices)[lane] = (uint16_t)index;
    else ((uint32_t *)indices)[lane] = (uint32_t)index;
}

static const double ZERO[2];

/* Long rows come last. The others stay in their order among those of one length. Returns how many are short. */
static int64_t sort_longest_first(const int64_t *lengths, int64_t count, uint8_t *order) {
    enum { LONG = LONGEST_SHORT_ROW + 1 };
    int places[LONG + 2] = {0};
    uint8_t keys[WINDOW];
    for (int64_t i = 0; i < count; i++) {
        keys[i] = lengths[i] < LONG ? LONGEST_SHORT_ROW - lengths[i] : LONG;
        places[keys[i] + 1]++;
    }
    for (int key = 1; key <= LONG; key++) places[key] += places[key - 1];
    const int64_t short_rows = places[LONG];
    for (int64_t i = 0; i < count; i++) order[places[keys[i]]++] = (uint8_t)i;
    return short_rows;
}

INLINE char *store_slices(const Rows *rows, const Kind kind, const int index_bytes, const int64_t *lengths,
                          Window *window, char *to) {
    Slices *slices = (Slices *)to;
    const int64_t short_rows = window->count = (int32_t)sort_longest_first(lengths, rows->count, slices->rows);
    const int64_t step = step_bytes(kind.parts, index_bytes), base = rows->own.start + window->base;
    to += sizeof *slices;
    for (int64_t first = 0; first < short_rows; first += SLICE) {
        char *end = to + step * (slices->steps[first / SLICE] = (uint8_t)lengths[slices->rows[first]]);
        for (int64_t lane = 0; lane < SLICE; lane++) {
            char *next = to;
            if (first + lane < short_rows) {
                const int64_t *ends = rows->starts + slices->rows[first + lane];
                for (int64_t k = ends[0], stop = ends[1]; k < stop; k++) {
                    int64_t column = index_at(rows->columns, kind.index_bytes, k);
                    if (!is_own(rows, kind, column)) continue;
                    put(next, kind.parts, index_bytes, lane, rows->values + k * kind.parts, column - base);
                    next += step;
                }
            }
            for (; next < end; next += step) put(next, kind.parts, index_bytes, lane, ZERO, 0);
        }
        to = end;
    }
    for (int64_t i = short_rows; i < rows->count; i++) {
        const int64_t *ends = rows->starts + slices->rows[i];
        const int64_t steps = *(int64_t *)to = chunks(lengths[slices->rows[i]], SLICE);
        to += COUNT;
        uint64_t j = 0;
        for (int64_t k = ends[0], stop = ends[1]; k < stop; k++) {
            int64_t column = index_at(rows->columns, kind.index_bytes, k);
            if (!is_own(rows, kind, column)) continue;
            put(to + j / SLICE * step, kind.parts, index_bytes, j % SLICE, rows->values + k * kind.parts,
                column - base);
            j++;
        }
        for (; j % SLICE; j++) put(to + j / SLICE * step, kind.parts, index_bytes, j % SLICE, ZERO, 0);
        to += steps * step;
    }
    return to;
}

INLINE char *store_window(const Rows *rows, const Kind kind, Range span, Window *window, char *to) {
    int64_t lengths[WINDOW], entries = 0;
    if (kind.all_own)
        for (int64_t i = 0; i < rows->count; i++) lengths[i] = rows->starts[i + 1] - rows->starts[i];
    else span = count_own(rows, kind, lengths);
    for (int64_t i = 0; i < rows->count; i++) entries += lengths[i];
    window->foreign = rows->starts[rows->count] - rows->starts[0] - entries;

    /* Diagonals pay for one stored zero to every two entries. */
    int32_t offsets[MOST_DIAGONALS + 1];
    const int64_t most = smaller(MOST_DIAGONALS, 3 * entries / (2 * rounded_up(rows->count, GROUP)));
    const int64_t count = find_diagonals(rows, kind, offsets, most), columns = rows->own.stop - rows->own.start;
    if (count >= 0) {
        window->format = DIAGONALS, window->count = (int32_t)count;
        window->at_edge =
            count && (rows->first + offsets[0] < 0 || rows->first + WINDOW + offsets[count - 1] > columns);
        return store_diagonals(rows, kind, offsets, count, to);
    }
    window->base = (int32_t)(span.start - rows->own.start);
    window->format = span.stop - span.start <= UINT16_MAX + 1 ? SLICES_16 : SLICES_32;
    if (window->format == SLICES_16) return store_slices(rows, kind, 2, lengths, window, to);
    return store_slices(rows, kind, 4, lengths, window, to);
}

INLINE int64_t store_windows(Plan *plan, Rows rows, const int index_bytes, const int parts) {
    char *to = (char *)(plan->windows + chunks(plan->rows, WINDOW));
    int64_t foreign = 0;
    for (Window *window = plan->windows; rows.first < plan->rows; window++) {
        to += -(uintptr_t)to % LINE;
        *window = (Window){.place = to - (char *)plan};
        rows.count = smaller(WINDOW, plan->rows - rows.first);
        const Range span = span_of_columns(&rows, (Kind){index_bytes, parts, 0});
        if (span.start >= rows.own.start && span.stop <= rows.own.stop)
            to = store_window(&rows, (Kind){index_bytes, parts, 1}, span, window, to);
        else to = store_window(&rows, (Kind){index_bytes, parts, 0}, span, window, to);
        foreign += window->foreign;
        rows.first += rows.count, rows.starts += rows.count;
    }
    plan->bytes = to - (char *)plan;
    return foreign;
}

/* Enough bytes for any plan. The part that a plan leaves untouched takes no memory.
 * Diagonals hold 3/2 values for an entry, and long rows 9/8 lanes. Sorted short rows have two slices of padding. */
EXPORT int64_t plan_room(int64_t rows, int64_t entries, int64_t parts) {
    const int64_t padding = 2 * LONGEST_SHORT_ROW * step_bytes(parts, 4);
    const int64_t per_window = sizeof(Window) + sizeof(Slices) + 2 * LINE + padding;
    return sizeof(Plan) + LINE + chunks(rows, WINDOW) * per_window + entries * (2 + 12 * parts);
}

/* Stores the entries whose columns are among `own`, of which there are under 2^31. Returns how many are not. */
EXPORT int64_t plan_rows(Plan *plan, const Array *starts, const void *columns, int64_t index_bytes,
                         const double *values, int64_t parts, const Range *own) {
    *plan = (Plan){.rows = starts->rows - 1, .columns = own->stop - own->start, .parts = parts};
    const Rows rows = {(const int64_t *)starts->data, columns, values, *own, 0, 0};
    if (index_bytes == 8) return parts == 1 ? store_windows(plan, rows, 8, 1) : store_windows(plan, rows, 8, 2);
    return parts == 1 ? store_windows(plan, rows, 4, 1) : store_windows(plan, rows, 4, 2);
}
