/* Scalar double-double arithmetic. Every operation is correctly rounded IEEE arithmetic in a fixed
 * order, so all instruction sets give the same bits. */
#pragma once

#include <float.h>
#include <math.h>

#if defined(__FAST_MATH__) || FLT_EVAL_METHOD == 1 || FLT_EVAL_METHOD == 2
#error "Error-free transformations need strict IEEE arithmetic: no fast-math, no x87."
#endif

#define INLINE static inline __attribute__((always_inline))
#define EXPORT __attribute__((visibility("default")))

typedef struct {
    double hi, lo;
} dd;

INLINE dd two_sum(double a, double b) {
    double sum = a + b, from_b = sum - a;
    return (dd){sum, (a - (sum - from_b)) + (b - from_b)};
}

/* Exact only if |a| >= |b|. */
INLINE dd quick_two_sum(double a, double b) {
    double sum = a + b;
    return (dd){sum, b - (sum - a)};
}

/* The accurate sum. It is symmetric to the bit, as MPI partners may compute a + b and b + a. */
INLINE dd dd_add(dd a, dd b) {
    dd high = two_sum(a.hi, b.hi), low = two_sum(a.lo, b.lo);
    high = quick_two_sum(high.hi, high.lo + low.hi);
    return quick_two_sum(high.hi, high.lo + low.lo);
}

INLINE dd dd_negate(dd a) { return (dd){-a.hi, -a.lo}; }

INLINE dd dd_multiply(dd a, dd b) {
    double product = a.hi * b.hi;
    return quick_two_sum(product, fma(a.lo, b.hi, fma(a.hi, b.lo, fma(a.hi, b.hi, -product))));
}

/* c - a * b */
INLINE dd dd_less_product(dd c, dd a, dd b) { return dd_add(c, dd_negate(dd_multiply(a, b))); }

INLINE dd dd_divide(dd a, dd b) {
    double first = a.hi / b.hi;
    dd rest = dd_less_product(a, (dd){first, 0}, b);
    double second = rest.hi / b.hi;
    rest = dd_less_product(rest, (dd){second, 0}, b);
    return dd_add(quick_two_sum(first, second), (dd){rest.hi / b.hi, 0});
}

INLINE dd dd_sqrt(dd a) {
    dd root = {sqrt(a.hi), 0};
    return quick_two_sum(root.hi, dd_less_product(a, root, root).hi / (2 * root.hi));
}
