/* The small matrices of Arnoldi's process and of GMRES, real (parts = 1) or complex (parts = 2).
 * Built once for all instruction sets, from correctly rounded operations only, so all ranks get the same bits.
 * The contracts are in krylov/arnoldi.py and krylov/projected.py. */
#include "arguments.h"
#include "double_double.h"

typedef int64_t count;
typedef struct {
    double re, im;
} number;

#define AT(type, A, i, j) ((type *)((A)->data + (i) * (A)->row_step + (j) * (A)->column_step))
/* With a constant `parts`, the real case does no complex arithmetic. */
#define FOR_PARTS(function, ...) (parts == 1 ? function(__VA_ARGS__, 1) : function(__VA_ARGS__, 2))

INLINE number get(const Array *A, count i, count j, const count parts) {
    const double *entry = AT(double, A, i, j);
    return (number){entry[0], parts == 2 ? entry[1] : 0};
}

INLINE void set(const Array *A, count i, count j, number value, const count parts) {
    double *entry = AT(double, A, i, j);
    entry[0] = value.re;
    if (parts == 2) entry[1] = value.im;
}

INLINE number times(double a, number x) { return (number){a * x.re, a * x.im}; }
INLINE number over(number x, double a) { return (number){x.re / a, x.im / a}; }
INLINE number conjugate(number x) { return (number){x.re, -x.im}; }
INLINE int is_zero(number x) { return x.re == 0 && x.im == 0; }

/* y + a x */
INLINE number plus_product(number y, number a, number x, const count parts) {
    if (parts == 1) return (number){y.re + a.re * x.re, 0};
    return (number){y.re + (a.re * x.re - a.im * x.im), y.im + (a.re * x.im + a.im * x.re)};
}

/* Unlike libm's hypot, this rounds alike on every machine. */
INLINE double hypotenuse(double a, double b) {
    double large = fabs(a) > fabs(b) ? fabs(a) : fabs(b), small = fabs(a) > fabs(b) ? b : a;
    return small == 0 ? large : large * sqrt(1 + small / large * (small / large));
}

INLINE double modulus(number x, const count parts) { return parts == 1 ? fabs(x.re) : hypotenuse(x.re, x.im); }

INLINE number quotient(number x, number divisor, const count parts) {
    if (parts == 1) return over(x, divisor.re);
    double size = modulus(divisor, parts);
    return over(plus_product((number){0}, conjugate(over(divisor, size)), x, parts), size);
}

/* The norm of A[start:stop, j], at any magnitude. */
INLINE double norm(const Array *A, count start, count stop, count j, const count parts) {
    double total = 0;
    for (count i = start; i < stop; i++) {
        number x = get(A, i, j, parts);
        total += parts == 1 ? x.re * x.re : x.re * x.re + x.im * x.im;
    }
    if (total > 1e-280 && total < 1e280) return sqrt(total);
    total = 0;
    for (count i = start; i < stop; i++) total = hypotenuse(total, modulus(get(A, i, j, parts), parts));
    return total;
}

/* Arnoldi's process */

/* An entry of the j-th vector of a step, as it was before the stream divided it by a power of two. */
INLINE number unscaled(const Array *R, count i, const Range *vectors, count j, count given, const int *exponents,
                       const count parts) {
    number x = get(R, i, vectors->start + j, parts);
    if (!exponents || j < given) return x;
    return (number){ldexp(x.re, exponents[j - given]), ldexp(x.im, exponents[j - given])};
}

INLINE void read_step_in(const Array *Z, const Array *H, const Range *directions, const Array *R, const Range *vectors,
                         const Array *B, const int *exponents, const count parts) {
    count made = directions->stop - directions->start, given = vectors->stop - vectors->start - made;
    for (count j = 0; j < made; j++) {
        count column = directions->start + j;
        for (count i = 0; i < R->rows; i++) {
            number z = unscaled(R, i, vectors, j, given, exponents, parts);
            number h = unscaled(R, i, vectors, j + given, given, exponents, parts);
            if (B->data) {
                h = plus_product(times(get(B, j, 2, parts).re, h), get(B, j, 1, parts), z, parts);
                number weight = get(B, j, 0, parts);
                if (!is_zero(weight))
                    h = plus_product(h, weight, unscaled(R, i, vectors, j - 1, given, exponents, parts), parts);
            }
            set(Z, i, column, z, parts), set(H, i, column, h, parts);
        }
        for (count i = R->rows; i < H->rows; i++)
            set(Z, i, column, (number){0}, parts), set(H, i, column, (number){0}, parts);
    }
}

/* For each of two steps, fills the columns `directions` of Z and H from the columns `vectors` of R, which are those
 * that the step was given, and then its products. Row j of B is (w, θ, γ) in A k[j] = w k[j - 1] + θ k[j] + γ k[j + 1].
 * Without B, the products are plain. */
EXPORT void read_steps(const Array *Z, const Array *H, const Array *R, count parts, const Range *directions,
                       const Range *vectors, const Array *B, const int *exponents, const Range *next_directions,
                       const Range *next_vectors, const Array *next_B, const int *next_exponents) {
    FOR_PARTS(read_step_in, Z, H, directions, R, vectors, B, exponents);
    FOR_PARTS(read_step_in, Z, H, next_directions, R, next_vectors, next_B, next_exponents);
}

/* X = H Z⁻¹, in as many leading rows and columns as X has. Z is upper triangular. */
EXPORT void divide_by_triangle(const Array *X, const Array *H, const Array *Z, count parts) {
    for (count j = 0; j < X->columns; j++) {
        for (count i = 0; i < X->rows; i++) set(X, i, j, get(H, i, j, parts), parts);
        for (count k = 0; k < j; k++) {
            number weight = times(-1, get(Z, k, j, parts));
            for (count i = 0; i < X->rows; i++)
                set(X, i, j, plus_product(get(X, i, j, parts), weight, get(X, i, k, parts), parts), parts);
        }
        for (count i = 0; i < X->rows; i++)
            set(X, i, j, quotient(get(X, i, j, parts), get(Z, j, j, parts), parts), parts);
    }
}

/* One more entry of the solution t of tᵀK = eᵀ, from row `top` on, where K is triangular with unit columns, and
 * each entry of e has modulus 1 and is chosen to make t large. |t[j]| estimates the norm of column j of K⁻¹. */
INLINE double next_probe(const Array *t, count which, count top, count j, const Array *R, count column,
                         const count parts) {
    number sum = {0};
    for (count i = top; i < j; i++) sum = plus_product(sum, get(t, i, which, parts), get(R, i, column, parts), parts);
    double size = modulus(sum, parts), length = norm(R, 0, j + 1, column, parts);
    number entry = size > 0 ? times(-(size + length), over(sum, size)) : (number){length, 0};
    entry = quotient(entry, get(R, j, column, parts), parts);
    set(t, j, which, entry, parts);
    return modulus(entry, parts);
}

INLINE count sound_vectors_in(const Array *probes, const Range *plain, const Array *R, count first, double limit,
                              double block_limit, count is_doubtful, const count parts) {
    for (count i = plain->start; i < plain->stop; i++) set(probes, i, 0, (number){1, 0}, parts);
    count j = 0, start = plain->stop;
    for (; first + j < R->columns && start + j < R->rows; j++) {
        /* A shifted first pass gives a diagonal entry even to a vector that is zero, and nothing else. */
        if (is_doubtful && norm(R, 0, start + j, first + j, parts) == 0) break;
        if (!(next_probe(probes, 0, 0, start + j, R, first + j, parts) < limit)) break;
        if (!(next_probe(probes, 1, start, start + j, R, first + j, parts) < block_limit)) break;
    }
    return j;
}

/* How many of the columns of R from `first` on keep the condition of all directions below `limit`, and that of their
 * own block below `block_limit`. `probes` carries the estimates from one long step to the next. The directions since
 * then are `plain` columns of V, and the block comes right after them. */
EXPORT count sound_vectors(const Array *probes, const Range *plain, const Array *R, count first, const double *limit,
                           const double *block_limit, count is_doubtful, count parts) {
    return FOR_PARTS(sound_vectors_in, probes, plain, R, first, *limit, *block_limit, is_doubtful);
}

/* The projected problem. Column j of T was rotated to zero in the rows after its pivot, up to its height. There it
 * keeps the sines, and `cosines` the cosines. A column with nothing from its pivot on leaves that row to the next. */

typedef struct {
    count pivot, next_pivot, height;
} Shape;

/* Applies the rotations that column j of T gave to a column of A. */
INLINE void rotate(const Array *A, count column, const Array *T, const Array *cosines, const Shape *shapes, count j,
                   const count parts) {
    count pivot = shapes[j].pivot;
    if (shapes[j].next_pivot == pivot) return;
    number top = get(A, pivot, column, parts);
    for (count i = pivot + 1; i < shapes[j].height; i++) {
        double cosine = *AT(double, cosines, i, j);
        number sine = get(T, i, j, parts), below = get(A, i, column, parts);
        set(A, i, column, plus_product(times(cosine, below), times(-1, conjugate(sine)), top, parts), parts);
        top = plus_product(times(cosine, top), sine, below, parts);
    }
    set(A, pivot, column, top, parts);
}

INLINE void triangularize(const Array *T, const Array *cosines, Shape *shapes, count j, count rows, const count parts) {
    count pivot = j ? shapes[j - 1].next_pivot : 0, height = rows;
    while (height > pivot && is_zero(get(T, height - 1, j, parts))) height--;
    shapes[j] = (Shape){pivot, pivot + (height > pivot), height};
    for (count i = pivot + 1; i < height; i++) {
        number top = get(T, pivot, j, parts), below = get(T, i, j, parts);
        double size = modulus(top, parts), both = hypotenuse(size, modulus(below, parts));
        number phase = size > 0 ? over(top, size) : (number){1, 0}, sine = {0};
        if (both > 0) sine = plus_product(sine, phase, conjugate(over(below, both)), parts);
        *AT(double, cosines, i, j) = both > 0 ? size / both : 1;
        set(T, i, j, sine, parts), set(T, pivot, j, times(both, phase), parts);
    }
}

INLINE void fold_in(const Array *T, const Array *cosines, Shape *shapes, const Array *G, const Array *distances,
                    const Array *H, const Range *columns, const Array *R, const Array *sizes, const count parts) {
    for (count j = columns->start; j < columns->stop; j++) {
        for (count i = 0; i < R->rows; i++) set(T, i, j, get(H, i, j, parts), parts);
        for (count earlier = 0; earlier < j; earlier++) rotate(T, j, T, cosines, shapes, earlier, parts);
        triangularize(T, cosines, shapes, j, R->rows, parts);
    }
    for (count side = 0; side < sizes->rows; side++) {
        for (count i = 0; i < R->rows; i++) set(G, i, side, get(R, i, side, parts), parts);
        double size = *AT(double, sizes, side, 0);
        *AT(double, distances, 0, side) = size;
        for (count j = 0; j < columns->stop; j++) {
            rotate(G, side, T, cosines, shapes, j, parts);
            if (j >= columns->start)
                *AT(double, distances, j + 1, side) = size * norm(G, shapes[j].next_pivot, R->rows, side, parts);
        }
    }
}

/* Rotates these columns of H into T, and the first columns of R, one for each of `sizes`, into G.
 * distances[j, side] becomes sizes[side] times the least residual with the first j columns. */
EXPORT void fold(const Array *T, const Array *cosines, Shape *shapes, const Array *G, const Array *distances,
                 const Array *H, const Range *columns, const Array *R, const Array *sizes, count parts) {
    FOR_PARTS(fold_in, T, cosines, shapes, G, distances, H, columns, R, sizes);
}

INLINE double substitute_in(const Array *Y, const Array *T, const Shape *shapes, const Array *G, const double *lengths,
                            count side, count used, double scale, const count parts) {
    for (count j = 0; j < Y->rows; j++) {
        int takes_part = j < used && shapes[j].next_pivot > shapes[j].pivot;
        set(Y, j, side, takes_part ? get(G, shapes[j].pivot, side, parts) : (number){0}, parts);
    }
    double size = 0;
    for (count j = used - 1; j >= 0; j--) {
        if (shapes[j].next_pivot == shapes[j].pivot) continue;
        number y = quotient(get(Y, j, side, parts), get(T, shapes[j].pivot, j, parts), parts), minus_y = times(-1, y);
        set(Y, j, side, times(scale, y), parts);
        size = hypotenuse(size, lengths[j] * modulus(y, parts));
        for (count i = 0; i < j; i++) {
            if (shapes[i].next_pivot == shapes[i].pivot) continue;
            number entry = get(T, shapes[i].pivot, j, parts);
            set(Y, i, side, plus_product(get(Y, i, side, parts), minus_y, entry, parts), parts);
        }
    }
    return size;
}

/* Y[:, side] becomes `scale` times the minimizer y over the first `used` columns.
 * Returns the norm of y, weighted by `lengths`. */
EXPORT double substitute(const Array *Y, const Array *T, const Shape *shapes, const Array *G, const double *lengths,
                         count side, count used, const double *scale, count parts) {
    return FOR_PARTS(substitute_in, Y, T, shapes, G, lengths, side, used, *scale);
}

INLINE double measure_in(double *lengths, const Array *Z, const Array *H, const count parts) {
    double most = 0;
    for (count j = 0; j < Z->columns; j++) {
        lengths[j] = norm(Z, 0, Z->rows, j, parts);
        double gain = norm(H, 0, H->rows, j, parts) / lengths[j];
        if (gain > most && gain <= DBL_MAX) most = gain;
    }
    return most;
}

/* Finds the lengths of the directions, and returns the most by which the operator has stretched one. */
EXPORT double measure(double *lengths, const Array *Z, const Array *H, count parts) {
    return FOR_PARTS(measure_in, lengths, Z, H);
}

/* C = Z Y, in as many leading rows of Z as C has. */
EXPORT void combine_directions(const Array *C, const Array *Z, const Array *Y, count parts) {
    for (count side = 0; side < C->columns; side++) {
        for (count i = 0; i < C->rows; i++) set(C, i, side, (number){0}, parts);
        for (count j = 0; j < Y->rows; j++) {
            number y = get(Y, j, side, parts);
            for (count i = 0; i < C->rows; i++)
                set(C, i, side, plus_product(get(C, i, side, parts), y, get(Z, i, j, parts), parts), parts);
        }
    }
}
