/* What every machine can run: the choice of instruction set, and the MPI reduction function. */
#include <string.h>

#include "double_double.h"

EXPORT int can_run(const char *isa) {
#if defined(__x86_64__)
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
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
