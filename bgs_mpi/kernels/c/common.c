/* What every machine can run: the choice of instruction set, the MPI reduction function, and a checksum. */
#include <string.h>

#include "arguments.h"
#include "double_double.h"

EXPORT int can_run(const char *isa) {
#if defined(__x86_64__)
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#if defined(EMULATED_AVX512)
    if (strcmp(isa, "avx512") == 0) return has_avx2;
#endif
    if (strcmp(isa, "avx512") == 0)
        return has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
               __builtin_cpu_supports("avx512vl");
    if (strcmp(isa, "avx2") == 0) return has_avx2;
#elif defined(__aarch64__)
    if (strcmp(isa, "neon") == 0) return 1;
#endif
    return strcmp(isa, "portable") == 0;
}

/* An MPI_User_function for elements of two doubles. The datatype is never read, so mpi.h is not needed. */
EXPORT void add_double_doubles(const dd *in, dd *inout, const int *length, const void *datatype) {
    (void)datatype;
    for (int i = 0; i < *length; i++) inout[i] = dd_add(in[i], inout[i]);
}

/* Each step is one-to-one, so a single changed word always shows in the state. */
INLINE uint64_t mixed(uint64_t state, uint64_t word) {
    state = (state ^ word) * 0x9e3779b97f4a7c15u;
    return state ^ state >> 32;
}

/* 32 bits that depend on all of a matrix's. Its rows are contiguous, and its entries have that many bytes. */
EXPORT int64_t checksum(const Array *A, int64_t entry_bytes) {
    enum { CHAINS = 4, WORD = sizeof(uint64_t) };
    const int64_t bytes = A->columns * entry_bytes;
    uint64_t states[CHAINS], total = mixed(0, CHAINS + 1);
    for (int k = 0; k < CHAINS; k++) states[k] = mixed(total, k);
    for (int64_t i = 0; i < A->rows; i++) {
        const char *row = A->data + i * A->row_step;
        int64_t at = 0;
        for (uint64_t word; at + CHAINS * WORD <= bytes;)
            for (int k = 0; k < CHAINS; k++, at += WORD)
                memcpy(&word, row + at, WORD), states[k] = mixed(states[k], word);
        for (uint32_t half; at < bytes; at += sizeof half)
            memcpy(&half, row + at, sizeof half), total = mixed(total, half);
    }
    for (int k = 0; k < CHAINS; k++) total = mixed(total, states[k]);
    return total >> 32;
}
