/* Counts MPI collectives from outside, through the profiling interface. Preloaded by test_launch.py. */
#include <mpi.h>

int allreduces, other_collectives;

#define COUNTED(counter, name, parameters, arguments) \
    int MPI_##name parameters { return counter++, PMPI_##name arguments; }

#define WITH_COUNTS_OF(N, suffix)                                                                                   \
    COUNTED(allreduces, Allreduce##suffix, (const void *a, void *b, N n, MPI_Datatype t, MPI_Op o, MPI_Comm c),     \
            (a, b, n, t, o, c))                                                                                     \
    COUNTED(other_collectives, Reduce##suffix,                                                                      \
            (const void *a, void *b, N n, MPI_Datatype t, MPI_Op o, int r, MPI_Comm c), (a, b, n, t, o, r, c))      \
    COUNTED(other_collectives, Bcast##suffix, (void *a, N n, MPI_Datatype t, int r, MPI_Comm c), (a, n, t, r, c))   \
    COUNTED(other_collectives, Allgather##suffix,                                                                   \
            (const void *a, N n, MPI_Datatype t, void *b, N m, MPI_Datatype u, MPI_Comm c), (a, n, t, b, m, u, c))  \
    COUNTED(other_collectives, Alltoall##suffix,                                                                    \
            (const void *a, N n, MPI_Datatype t, void *b, N m, MPI_Datatype u, MPI_Comm c), (a, n, t, b, m, u, c))

WITH_COUNTS_OF(int, )
#if MPI_VERSION >= 4
WITH_COUNTS_OF(MPI_Count, _c)
#endif
COUNTED(other_collectives, Barrier, (MPI_Comm c), (c))
COUNTED(other_collectives, Comm_dup, (MPI_Comm c, MPI_Comm *d), (c, d))
