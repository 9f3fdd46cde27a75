/* What differs between machines: vector types, fused multiply-add and sums across lanes.
 *
 * Each kernel library is built with one of ISA_AVX512, ISA_AVX2, ISA_NEON and ISA_PORTABLE, and with
 * SINGLE as 0 or 1. `vec` holds the working precision and `wide` holds doubles; both fill one register. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "double_double.h"

#if defined(ISA_AVX512)
#include <immintrin.h>
#define VECTOR_BYTES 64
#define REGISTERS 32
#elif defined(ISA_AVX2)
#include <immintrin.h>
#define VECTOR_BYTES 32
#define REGISTERS 16
#elif defined(ISA_NEON)
#include <arm_neon.h>
#define VECTOR_BYTES 16
#define REGISTERS 32
#else
#define VECTOR_BYTES 16
#define REGISTERS 16
#endif

#if SINGLE
typedef float real;
#else
typedef double real;
#endif

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef double wide __attribute__((vector_size(VECTOR_BYTES)));
typedef double quad __attribute__((vector_size(32)));

enum { LANES = VECTOR_BYTES / sizeof(real), WIDE_LANES = VECTOR_BYTES / sizeof(double) };
typedef real narrow __attribute__((vector_size(WIDE_LANES * sizeof(real))));

/* Loops over registers have constant bounds once inlined; unrolling them keeps the arrays out of memory. */
#define UNROLLED _Pragma("GCC unroll 16")

INLINE vec load(const real *from) {
    vec v;
    memcpy(&v, from, sizeof v);
    return v;
}

/* GCC may otherwise load a vector for each of its uses, which is slow while its line is on the way. */
INLINE vec load_once(const real *from, const int uses) {
    vec v = load(from);
#if (defined(ISA_AVX512) && !defined(EMULATED_AVX512)) || defined(ISA_AVX2)
    if (uses > 1) __asm__("" : "+v"(v));
#else
    (void)uses;
#endif
    return v;
}

INLINE void store(real *to, vec v) { memcpy(to, &v, sizeof v); }
INLINE vec splat(real x) { return x - (vec){0}; }
INLINE wide splat_wide(double x) { return x - (wide){0}; }

INLINE wide load_wide(const real *from) {
#if SINGLE && defined(ISA_AVX512)
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif SINGLE && defined(ISA_AVX2)
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    narrow v;
    memcpy(&v, from, sizeof v);
    return __builtin_convertvector(v, wide);
#endif
}

INLINE void store_wide(real *to, wide v) {
    narrow rounded = __builtin_convertvector(v, narrow);
    memcpy(to, &rounded, sizeof rounded);
}

/* a * b + c with one rounding, whatever it costs. */
INLINE wide fused(wide a, wide b, wide c) {
#if defined(ISA_AVX512)
    return _mm512_fmadd_pd(a, b, c);
#elif defined(ISA_AVX2)
    return _mm256_fmadd_pd(a, b, c);
#elif defined(ISA_NEON)
    return vfmaq_f64(c, a, b);
#else
    return (wide){fma(a[0], b[0], c[0]), fma(a[1], b[1], c[1])};
#endif
}

/* a * b + c, fused only where that is free. */
INLINE wide multiply_add_wide(wide a, wide b, wide c) {
#if defined(ISA_PORTABLE)
    return a * b + c;
#else
    return fused(a, b, c);
#endif
}

INLINE vec multiply_add(vec a, vec b, vec c) {
#if !SINGLE
    return multiply_add_wide(a, b, c);
#elif defined(ISA_AVX512)
    return _mm512_fmadd_ps(a, b, c);
#elif defined(ISA_AVX2)
    return _mm256_fmadd_ps(a, b, c);
#elif defined(ISA_NEON)
    return vfmaq_f32(c, a, b);
#else
    return a * b + c;
#endif
}

/* A vector of doubles whose lanes have the same sum as those of v, up to rounding. */
INLINE wide fold(vec v) {
#if SINGLE
    real lanes[LANES];
    store(lanes, v);
    return load_wide(lanes) + load_wide(lanes + WIDE_LANES);
#else
    return v;
#endif
}

/* The sums across the lanes of four vectors. */
INLINE void sum_lanes(const wide v[4], quad *sums) {
#if defined(ISA_AVX512)
    __m512d ab = _mm512_unpacklo_pd(v[0], v[1]) + _mm512_unpackhi_pd(v[0], v[1]);
    __m512d cd = _mm512_unpacklo_pd(v[2], v[3]) + _mm512_unpackhi_pd(v[2], v[3]);
    __m256d p = _mm512_castpd512_pd256(ab) + _mm512_extractf64x4_pd(ab, 1);
    __m256d q = _mm512_castpd512_pd256(cd) + _mm512_extractf64x4_pd(cd, 1);
    *sums = _mm256_permute2f128_pd(p, q, 0x21) + _mm256_blend_pd(p, q, 0xC);
#elif defined(ISA_AVX2)
    __m256d p = _mm256_blend_pd(v[0], v[1], 0xA) + _mm256_shuffle_pd(v[0], v[1], 0x5);
    __m256d q = _mm256_blend_pd(v[2], v[3], 0xA) + _mm256_shuffle_pd(v[2], v[3], 0x5);
    *sums = _mm256_permute2f128_pd(p, q, 0x21) + _mm256_blend_pd(p, q, 0xC);
#else
    *sums = (quad){v[0][0], v[1][0], v[2][0], v[3][0]} + (quad){v[0][1], v[1][1], v[2][1], v[3][1]};
#endif
}

/* Vectors in the square of the working precision. For float, hi is enough and lo stays zero. */
typedef struct {
    wide hi, lo;
} extended;

INLINE extended exact_sum(wide a, wide b) {
    wide sum = a + b, from_b = sum - a;
    return (extended){sum, SINGLE ? (wide){0} : (a - (sum - from_b)) + (b - from_b)};
}

/* A two-sum of c and a * b, in which one fused operation recovers the product's own rounding error as well. */
INLINE extended product_and_sum(wide c, wide a, wide b) {
    wide total = c + a * b, from_product = total - c;
    return (extended){total, (c - (total - from_product)) + fused(a, b, -from_product)};
}

/* sum + a * b, left unnormalized: after cancellation the low part may be the larger one. */
INLINE extended add_exact_product(extended sum, wide a, wide b) {
    if (SINGLE) return (extended){multiply_add_wide(a, b, sum.hi), sum.lo};
    extended step = product_and_sum(sum.hi, a, b);
    /* A multiplication by one shares the work out, where adders and multipliers are separate units. */
    return (extended){step.hi, multiply_add_wide(step.lo, splat_wide(1), sum.lo)};
}
