/* Stands in for the compiler's header, so that the AVX-512 kernels run on AVX2. `make test-avx512` uses it. */
#pragma once
#include_next <immintrin.h>

#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

/* The compiler's own type would not be passed in the same way. */
#define __m512d simde__m512d

/* SIMDe 0.7 lacks this one. */
#undef _mm512_cvtps_pd
#define _mm512_cvtps_pd(floats) __builtin_convertvector((__v8sf)(floats), simde__m512d)
