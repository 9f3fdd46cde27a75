/* Products with rows in the format of sparse.h. A complex number is two doubles, and vectors are contiguous.
 *
 * Entries of x are loaded one by one. Gather instructions are several times slower on the many Intel processors whose
 * microcode guards against Downfall, and gain little elsewhere. Registers wider than 256 bits gain nothing. */
#include "sparse.h"
#include "vector.h"

#if VECTOR_BYTES >= 32
typedef quad pack;
enum { PACK = 4 };
INLINE pack add_product(pack sum, pack a, pack b) { return _mm256_fmadd_pd(a, b, sum); }
INLINE pack each_twice(const double *v) { return _mm256_permute4x64_pd(_mm256_castpd128_pd256(_mm_loadu_pd(v)), 0x50); }
INLINE pack times_i(pack v) { return (pack){-v[1], v[0], -v[3], v[2]}; }
#else
typedef wide pack;
enum { PACK = 2 };
INLINE pack add_product(pack sum, pack a, pack b) { return multiply_add_wide(a, b, sum); }
INLINE pack each_twice(const double *v) { return splat_wide(v[0]); }
INLINE pack times_i(pack v) { return (pack){-v[1], v[0]}; }
#endif

enum { AHEAD = 2048 }; /* bytes by which the matrix is fetched ahead of its use */

/* Doubles in an entry of the matrix, and of the vectors. Constant wherever it is passed. */
typedef struct {
    int matrix, vector;
} Parts;

INLINE pack load_pack(const double *from) {
    pack v;
    memcpy(&v, from, sizeof v);
    return v;
}

/* The values that go with pack j of a run of vector entries. */
INLINE pack values_for(const double *values, const Parts parts, int j) {
    return parts.vector == 1 ? load_pack(values + j * PACK) : each_twice(values + j * PACK / 2);
}

/* The entries of x that pack j of a step needs. */
INLINE pack fetch(const double *x, const char *indices, const int index_bytes, const Parts parts, int j) {
    const int count = PACK / parts.vector;
    size_t at[PACK];
    UNROLLED for (int l = 0; l < count; l++) {
        const int lane = j * count + l;
        at[l] = index_bytes == 2 ? ((const uint16_t *)indices)[lane] : ((const uint32_t *)indices)[lane];
    }
#if VECTOR_BYTES >= 32
    if (parts.vector == 1) return (pack){x[at[0]], x[at[1]], x[at[2]], x[at[3]]};
    return _mm256_set_m128d(_mm_loadu_pd(x + 2 * at[1]), _mm_loadu_pd(x + 2 * at[0]));
#else
    return parts.vector == 1 ? (pack){x[at[0]], x[at[1]]} : load_pack(x + 2 * at[0]);
#endif
}

/* Puts the sum of each lane over the steps in `lanes`, and returns where the steps end. */
INLINE const char *take_steps(const char *step, int64_t count, const int index_bytes, const Parts parts,
                              const double *x, double *lanes) {
    const int packs = SLICE * parts.vector / PACK;
    pack sums[2][2 * SLICE / PACK] = {0};
    for (; count > 0; count--, step += step_bytes(parts.matrix, index_bytes)) {
        const double *values = (const double *)step;
        UNROLLED for (int p = 0; p < parts.matrix; p++) __builtin_prefetch(step + AHEAD + p * LINE);
        UNROLLED for (int j = 0; j < packs; j++) {
            pack entries = fetch(x, (const char *)(values + parts.matrix * SLICE), index_bytes, parts, j);
            UNROLLED for (int p = 0; p < parts.matrix; p++)
                sums[p][j] = add_product(sums[p][j], values_for(values + p * SLICE, parts, j), entries);
        }
    }
    UNROLLED for (int j = 0; j < packs; j++) {
        pack sum = parts.matrix == 1 ? sums[0][j] : sums[0][j] + times_i(sums[1][j]);
        memcpy(lanes + j * PACK, &sum, sizeof sum);
    }
    return step;
}

INLINE void by_slices(const char *stored, int64_t short_rows, int64_t rows, const int index_bytes, const Parts parts,
                      const double *x, double *restrict sums) {
    const Slices *slices = (const Slices *)stored;
    const char *step = stored + sizeof *slices;
    const int v = parts.vector;
    double sorted[2 * WINDOW], lanes[2 * SLICE];
    for (int64_t first = 0; first < short_rows; first += SLICE)
        step = take_steps(step, slices->steps[first / SLICE], index_bytes, parts, x, sorted + first * v);
    for (int64_t i = 0; i < short_rows; i++) memcpy(sums + slices->rows[i] * v, sorted + i * v, v * sizeof(double));
    for (int64_t i = short_rows; i < rows; i++) {
        step = take_steps(step + COUNT, *(const int64_t *)step, index_bytes, parts, x, lanes);
        UNROLLED for (int half = SLICE * v / 2; half >= v; half /= 2)
            UNROLLED for (int l = 0; l < half; l++) lanes[l] += lanes[l + half];
        memcpy(sums + slices->rows[i] * v, lanes, v * sizeof(double));
    }
}

/* `length` doubles of x from `start` on, with zeros for those outside it. */
static void copy_padded(double *to, const double *x, int64_t start, int64_t length, int64_t size) {
    for (int64_t i = 0; i < length; i++) to[i] = start + i >= 0 && start + i < size ? x[start + i] : 0;
}

INLINE void by_diagonals(const char *stored, int64_t count, int64_t first, int64_t rows, int64_t columns,
                         const int at_edge, const Parts parts, const double *x, double *restrict sums) {
    enum { ACCUMULATORS = 8 };
    const int32_t *offsets = (const int32_t *)stored;
    const double *groups = (const double *)(stored + rounded_up(count * sizeof *offsets, LINE));
    const int packs = ACCUMULATORS / parts.matrix, v = parts.vector, run = packs * PACK / v;
    for (uint64_t i = 0; i < (uint64_t)rows; i += run) {
        const double *values = groups + i / GROUP * count * parts.matrix * GROUP + i % GROUP;
        pack totals[2][ACCUMULATORS] = {0};
        for (int64_t d = 0; d < count; d++, values += parts.matrix * GROUP) {
            const int64_t column = first + (int64_t)i + offsets[d];
            const int outside = at_edge && (column < 0 || column + run > columns);
            double padded[ACCUMULATORS * PACK];
            if (outside) copy_padded(padded, x, column * v, run * v, columns * v);
            const double *entries = outside ? padded : x + column * v;
            UNROLLED for (int j = 0; j < packs; j++)
                UNROLLED for (int p = 0; p < parts.matrix; p++) {
                    pack entry = load_pack(entries + j * PACK);
                    totals[p][j] = add_product(totals[p][j], values_for(values + p * GROUP, parts, j), entry);
                }
        }
        UNROLLED for (int j = 0; j < packs; j++) {
            pack total = parts.matrix == 1 ? totals[0][j] : totals[0][j] + times_i(totals[1][j]);
            memcpy(sums + i * v + j * PACK, &total, sizeof total);
        }
    }
}

INLINE void window_product_of(const Plan *plan, int64_t first, const Parts parts, const double *x, double *sums) {
    const Window *window = plan->windows + first / WINDOW;
    const char *stored = (const char *)plan + window->place;
    const int64_t rows = smaller(WINDOW, plan->rows - first), count = window->count;
    const double *from_base = x + (int64_t)window->base * parts.vector;
    if (window->format == SLICES_16) by_slices(stored, count, rows, 2, parts, from_base, sums);
    else if (window->format == SLICES_32) by_slices(stored, count, rows, 4, parts, from_base, sums);
    else if (window->at_edge) by_diagonals(stored, count, first, rows, plan->columns, 1, parts, x, sums);
    else by_diagonals(stored, count, first, rows, plan->columns, 0, parts, x, sums);
}

/* The window of rows from `first` on, times x. `sums` has room for a whole window. */
static void window_product(const Plan *plan, int64_t first, int64_t parts, const double *x, double *sums) {
    if (parts == 1) window_product_of(plan, first, (Parts){1, 1}, x, sums);
    else if (plan->parts == 1) window_product_of(plan, first, (Parts){1, 2}, x, sums);
    else window_product_of(plan, first, (Parts){2, 2}, x, sums);
}

/* What makes a product y into scale·(y − shift·shifted − weight·previous). `previous` may be missing. */
typedef struct {
    const double *shifted, *previous;
    double shift, imaginary_shift, weight, scale;
} Terms;

/* For `length` doubles, which come `start` doubles into the vectors. `y` is spoiled, and may be `out`. */
static void apply_terms(const Terms terms, int64_t start, int64_t length, double *y, double *out) {
    if (terms.previous)
        for (int64_t i = 0; i < length; i++) y[i] -= terms.weight * terms.previous[start + i];
    const double *x = terms.shifted + start;
    if (terms.imaginary_shift != 0)
        for (int64_t i = 0; i < length; i += 2)
            y[i] += terms.imaginary_shift * x[i + 1], y[i + 1] -= terms.imaginary_shift * x[i];
    for (int64_t i = 0; i < length; i++) out[i] = terms.scale * (y[i] - terms.shift * x[i]);
}

static void add_to_targets(double scale, const double *sums, int64_t rows, int64_t parts, const int64_t *targets,
                           double *restrict out) {
    for (int64_t p = 0; p < parts; p++)
        for (int64_t i = 0; i < rows; i++) out[targets[i] * parts + p] += scale * sums[i * parts + p];
}

INLINE double *column_of(const Array *X, int64_t j) { return (double *)(X->data + j * X->column_step); }

typedef struct {
    const Plan *plan;
    int64_t parts;
    const Array *X, *out;
    Terms terms;
    const int64_t *targets;
    Job job;
} Product;

static Range rows_of_task(const Product *product, int64_t task) {
    const Range windows = part_of(chunks(product->plan->rows, WINDOW), task, product->job.tasks);
    return (Range){WINDOW * windows.start, smaller(WINDOW * windows.stop, product->plan->rows)};
}

/* All columns use a window of the matrix while it is in cache. */
static void multiply_rows(void *context, int64_t task, int64_t worker) {
    (void)worker;
    const Product *product = context;
    const Range mine = rows_of_task(product, task);
    const int64_t parts = product->parts;
    _Alignas(LINE) double sums[2 * WINDOW];
    for (int64_t first = mine.start; first < mine.stop; first += WINDOW) {
        const int64_t start = first * parts, rows = smaller(WINDOW, mine.stop - first);
        const int is_direct = !product->terms.shifted && !product->targets && rows == WINDOW;
        for (int64_t j = 0; j < product->X->columns; j++) {
            double *out = column_of(product->out, j);
            window_product(product->plan, first, parts, column_of(product->X, j), is_direct ? out + start : sums);
            if (product->targets)
                add_to_targets(product->terms.scale, sums, rows, parts, product->targets + first, out);
            else if (product->terms.shifted) apply_terms(product->terms, start, rows * parts, sums, out + start);
            else if (!is_direct) memcpy(out + start, sums, rows * parts * sizeof *sums);
        }
    }
}

static void multiply(Product *product) {
    const Plan *plan = product->plan;
    const int64_t per_column = plan->bytes + 2 * plan->rows * product->parts * sizeof(double);
    product->job = job_for_bytes(multiply_rows, product, per_column * product->X->columns, chunks(plan->rows, WINDOW));
    run_job(&product->job);
}

/* out = A X, with the terms if `shifted` is given. */
EXPORT void sparse_product(const Plan *plan, int64_t parts, const Array *X, const Array *out, const double *shifted,
                           const double *shift, const double *imaginary_shift, const double *previous,
                           const double *weight, const double *scale) {
    multiply(&(Product){plan, parts, X, out, .terms = {shifted, previous, *shift, *imaginary_shift, *weight, *scale}});
}

/* out[targets] += scale · A X */
EXPORT void add_sparse_product(const Plan *plan, int64_t parts, const Array *X, const Array *out,
                               const int64_t *targets, const double *scale) {
    multiply(&(Product){plan, parts, X, out, .terms.scale = *scale, .targets = targets});
}

/* The terms alone, in place, for a product that was formed elsewhere. */
EXPORT void shift_product(double *out, int64_t length, const double *shifted, const double *shift,
                          const double *imaginary_shift, const double *previous, const double *weight,
                          const double *scale) {
    const Terms terms = {shifted, previous, *shift, *imaginary_shift, *weight, *scale};
    for (int64_t start = 0; start < length; start += 2 * WINDOW)
        apply_terms(terms, start, smaller(2 * WINDOW, length - start), out + start, out + start);
}
