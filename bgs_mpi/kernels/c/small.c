/* The small matrices that every rank holds, in the working precision. For a narrow block, one call here costs less
 * than the several that LAPACK needs. The contracts are those of Hardware, in arithmetic.py.
 *
 * `parts` is 2 for complex entries. Nothing is fused or summed across lanes, so all instruction sets give the same
 * bits. */
#include "arguments.h"
#include "chunks.h"
#include "vector.h"

enum { NARROW = 32 };

INLINE const real *entry(const Array *A, int64_t i, int64_t j) {
    return (const real *)(A->data + i * A->row_step + j * A->column_step);
}

INLINE double square(const real *x, int64_t parts) {
    return (double)x[0] * x[0] + (parts == 2 ? (double)x[1] * x[1] : 0);
}

/* sums += (a + ib) row, for that many reals. Two loops, or the compiler would find a complex product, and fuse it. */
INLINE void add_multiple(double *restrict sums, double a, double b, const real *row, int64_t reals, int64_t parts) {
    for (int64_t j = 0; j < reals; j++) sums[j] += a * row[j];
    for (int64_t j = 0; parts == 2 && j < reals; j += 2) sums[j] += -b * row[j + 1], sums[j + 1] += b * row[j];
}

/* In one chunk of columns: the entries of a row, less the sum of conj(F[k, at]) F[k] over the rows above. */
INLINE void subtract_rows_above(const int width, int64_t column, double *rest, const real *F, const real *row,
                                int64_t reals, int64_t at, const int64_t parts) {
    double sums[2][CHUNK] = {0};
    for (const real *above = F; above < row; above += reals) {
        ONE_TURN_AT_A_TIME;
        UNROLLED for (int part = 0; part < parts; part++)
            UNROLLED for (int j = 0; j < width; j++) sums[part][j] += (double)above[at + part] * above[column + j];
    }
    UNROLLED for (int j = 0; j < width; j++) {
        double sum = parts == 1 ? sums[0][j] : j % 2 ? sums[0][j] - sums[1][j ^ 1] : sums[0][j] + sums[1][j ^ 1];
        rest[column + j] = row[column + j] - sum;
    }
}

INLINE int64_t continue_cholesky(real *F, const Array *M, int64_t done, double least, const int64_t parts) {
    const int64_t reals = parts * M->columns, size = parts * sizeof(real);
    if (M->column_step == size && M->row_step == M->columns * size) memcpy(F, M->data, M->rows * M->row_step);
    else
        for (int64_t i = 0; i < M->rows; i++)
            for (int64_t j = 0; j < M->columns; j++) memcpy(F + i * reals + j * parts, entry(M, i, j), size);
    for (int64_t i = 0; done + i < M->rows; i++) {
        real *row = F + (done + i) * reals;
        const int64_t at = i * parts;
        double rest[2 * NARROW];
        FOR_CHUNKS(at - at % CHUNK, reals, subtract_rows_above, rest, F, row, reals, at, parts);
        const double pivot = sqrt(rest[at]);
        if (!(rest[at] > least * least && rest[at] <= DBL_MAX)) return 0;
        for (int64_t j = 0; j < reals; j++) row[j] = j < at + parts ? 0 : rest[j] / pivot;
        row[at] = pivot;
    }
    return 1;
}

/* Writes to the row-major F the Cholesky factorization of M whose first `done` rows are given. Returns 0 at a pivot
 * that is not above `least`. */
EXPORT int64_t pythagorean(real *F, const Array *M, int64_t done, const double *least, int64_t parts) {
    return parts == 1 ? continue_cholesky(F, M, done, *least, 1) : continue_cholesky(F, M, done, *least, 2);
}

INLINE double squared_norm(const Array *A, int64_t j, int64_t parts) {
    double total = 0;
    for (int64_t i = 0; i < A->rows; i++) total += square(entry(A, i, j), parts);
    return total;
}

/* The entries of a row of F must be adjacent. */
EXPORT double squared_condition(const Array *F, int64_t parts) {
    int64_t width = F->columns, top = F->rows - width;
    double total = 0;
    for (int64_t i = 0; i < width; i++) {
        double row[2 * NARROW]; /* of the inverse of T, times the norm of column i */
        memset(row, 0, width * parts * sizeof *row);
        row[i * parts] = sqrt(squared_norm(F, i, parts));
        for (int64_t k = i; k < width; k++) {
            const real *diagonal = entry(F, top + k, k);
            double a = row[k * parts] / *diagonal, b = parts == 2 ? row[k * parts + 1] / *diagonal : 0;
            add_multiple(row + (k + 1) * parts, -a, -b, diagonal + parts, (width - k - 1) * parts, parts);
            total += a * a + b * b;
        }
    }
    return total;
}

EXPORT double squared_distance(const Array *M, int64_t parts) {
    double total = 0;
    for (int64_t i = 0; i < M->rows; i++) {
        for (int64_t j = 0; j < M->columns; j++) {
            const real *x = entry(M, i, j);
            real difference[2] = {x[0] - (i - j == M->rows - M->columns), x[parts - 1]};
            total += square(difference, parts);
        }
    }
    return total;
}

EXPORT int64_t sound_factor(real *F, const Array *M, int64_t done, int64_t pending, const double *most_distance,
                            const double *most_condition, const double *least, int64_t parts) {
    int64_t size = parts * sizeof(real);
    Array W_and_omega = {M->data, done + pending, pending, M->row_step, M->column_step};
    Array of_X = {(char *)(F + pending * parts), M->rows, M->columns - pending, M->columns * size, size};
    return squared_distance(&W_and_omega, parts) <= *most_distance && pythagorean(F, M, done, least, parts) &&
           squared_condition(&of_X, parts) < *most_condition;
}

EXPORT int64_t has_spectrum_within(const Array *gram, const double *least, const double *most, const double *pivot,
                                   int64_t parts) {
    int64_t width = gram->columns, size = parts * sizeof(real);
    real shifted[2 * NARROW * NARROW], F[2 * NARROW * NARROW];
    for (int upper = 0; upper < 2; upper++) {
        for (int64_t i = 0; i < width; i++) {
            for (int64_t j = 0; j < width * parts; j++) {
                real x = entry(gram, i, j / parts)[j % parts];
                real rest = j == i * parts ? x - *(upper ? most : least) * x : x;
                shifted[i * width * parts + j] = upper ? -rest : rest;
            }
        }
        if (!pythagorean(F, &(Array){(char *)shifted, width, width, width * size, size}, 0, pivot, parts)) return 0;
    }
    return 1;
}

EXPORT double least_novelty(const Array *R, int64_t parts) {
    double least = 1;
    for (int64_t start = 0; start < R->columns; start += NARROW) {
        int64_t width = R->columns - start < NARROW ? R->columns - start : NARROW, top = R->rows - R->columns + start;
        double squares[NARROW] = {0};
        for (int64_t i = 0; i < top + width; i++)
            for (int64_t j = 0; j < width; j++) squares[j] += square(entry(R, i, start + j), parts);
        for (int64_t j = 0; j < width; j++) {
            double share = square(entry(R, top + j, start + j), parts) / squares[j];
            if (!(share >= least)) least = share > 0 ? share : 0;
        }
    }
    return sqrt(least);
}

/* Turns doubles into reals, in their own memory. */
EXPORT void narrow_in_place(char *values, int64_t number) {
    for (int64_t i = 0; i < number; i++) {
        double given;
        memcpy(&given, values + i * sizeof given, sizeof given);
        real rounded = (real)given;
        memcpy(values + i * sizeof rounded, &rounded, sizeof rounded);
    }
}
