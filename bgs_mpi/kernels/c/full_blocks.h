/* Steps of the three loops in which AVX2 spends most of its time. With only sixteen registers, GCC spills some of
 * their sums. Other instruction sets, and smaller blocks, use the kernels' own loops, which do the same arithmetic. */
#pragma once

#include "vector.h"

#if defined(ISA_AVX2)
#define HAS_FULL_BLOCKS 1

#if SINGLE
#define TYPE "s"
#define REAL_BYTES "4"
#else
#define TYPE "d"
#define REAL_BYTES "8"
#endif

#define HOLD(a, b, c) "vmovups " a ", %%ymm12; vmovups " b ", %%ymm13; vmovups " c ", %%ymm14;"
#define ADD(held, sum) "vfmadd231p" TYPE " %%ymm15, %%ymm" #held ", %" #sum ";"
#define TIMES_HELD(load, first, second, third) load ", %%ymm15;" ADD(12, first) ADD(13, second) ADD(14, third)
#define WEIGHT(j) "vbroadcasts" TYPE " " #j "*" REAL_BYTES "+%c[at](%[weights])"
#define SUMS(first, second, third) "+x"(first), "+x"(second), "+x"(third)
#define SCRATCH "xmm12", "xmm13", "xmm14", "xmm15", "memory"

/* Macros, because `at` goes into the addresses and so must be a constant even without optimization. */

/* sums[i][j] += the product of vector `at` of the columns a + i * stride and b + j * stride, for i < 3 and j < 4. */
#define ADD_FULL_PRODUCTS(sums, a_, b_, stride, at_)                                                         \
    __asm__(HOLD("%c[at](%[a])", "%c[at](%[a],%[one])", "%c[at](%[a],%[one],2)")                             \
            TIMES_HELD("vmovups %c[at](%[b])", 0, 1, 2)                                                      \
            TIMES_HELD("vmovups %c[at](%[b],%[one])", 3, 4, 5)                                               \
            TIMES_HELD("vmovups %c[at](%[b],%[one],2)", 6, 7, 8)                                             \
            TIMES_HELD("vmovups %c[at](%[b],%[three])", 9, 10, 11)                                           \
            : SUMS(sums[0][0], sums[1][0], sums[2][0]), SUMS(sums[0][1], sums[1][1], sums[2][1]),            \
              SUMS(sums[0][2], sums[1][2], sums[2][2]), SUMS(sums[0][3], sums[1][3], sums[2][3])             \
            : [a] "r"(a_), [b] "r"(b_), [one] "r"((stride) * sizeof(real)),                                  \
              [three] "r"(3 * (stride) * sizeof(real)), [at] "i"((at_) * VECTOR_BYTES)                       \
            : SCRATCH)

/* sums[j][v] += weights[4 * at + j] times vector v of the column, for j < 4 and v < 3. */
#define ADD_FULL_COLUMN(sums, column_, weights_, at_)                                                        \
    __asm__(HOLD("(%[column])", "32(%[column])", "64(%[column])")                                            \
            TIMES_HELD(WEIGHT(0), 0, 1, 2)                                                                   \
            TIMES_HELD(WEIGHT(1), 3, 4, 5)                                                                   \
            TIMES_HELD(WEIGHT(2), 6, 7, 8)                                                                   \
            TIMES_HELD(WEIGHT(3), 9, 10, 11)                                                                 \
            : SUMS(sums[0][0], sums[0][1], sums[0][2]), SUMS(sums[1][0], sums[1][1], sums[1][2]),            \
              SUMS(sums[2][0], sums[2][1], sums[2][2]), SUMS(sums[3][0], sums[3][1], sums[3][2])             \
            : [column] "r"(column_), [weights] "r"(weights_), [at] "i"(4 * (at_) * sizeof(real))             \
            : SCRATCH)

/* A term of extended_products.c. It leaves the high part in `to` and spoils `from`, so two terms need no copy. */
#define TERM(held, other, from, to, low)                                                                      \
    "vmovups " other ", " to "; vfmadd213pd " from ", %%ymm" #held ", " to "; vsubpd " to ", " from ", " from ";" \
    "vfmadd231pd " other ", %%ymm" #held ", " from "; vaddpd " from ", " low ", " low ";"
#define TWO_TERMS(address, high, low)                                                                         \
    TERM(13, "%c[at]" address, "%" #high, "%%ymm15", "%" #low)                                                \
    TERM(14, "32+%c[at]" address, "%%ymm15", "%" #high, "%" #low)

/* high[j] + low[j] += the products of vectors `at` and `at` + 1 of the columns a and b + j * stride, for j < 4. */
#define ADD_EXTENDED_PRODUCTS(high, low, a_, b_, stride, at_)                                                \
    __asm__("vmovups %c[at](%[a]), %%ymm13; vmovups 32+%c[at](%[a]), %%ymm14;"                               \
            TWO_TERMS("(%[b])", 0, 4)                                                                        \
            TWO_TERMS("(%[b],%[one])", 1, 5)                                                                 \
            TWO_TERMS("(%[b],%[one],2)", 2, 6)                                                               \
            TWO_TERMS("(%[b],%[three])", 3, 7)                                                               \
            : "+x"(high[0]), SUMS(high[1], high[2], high[3]), "+x"(low[0]), SUMS(low[1], low[2], low[3])     \
            : [a] "r"(a_), [b] "r"(b_), [one] "r"((stride) * sizeof(real)),                                  \
              [three] "r"(3 * (stride) * sizeof(real)), [at] "i"((at_) * VECTOR_BYTES)                       \
            : SCRATCH)

#else
#define HAS_FULL_BLOCKS 0
#endif
