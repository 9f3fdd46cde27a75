/* Counts and delays the reductions of every library in the process, through MPI's profiling interface.
 *
 * A blocking reduction returns `network_latency` seconds late. A nonblocking one completes no sooner than that long
 * after it starts, so work in between hides the delay. Other messages are left alone, even the
 * Allgathers of SLEPc's Cholesky QR.
 */
#include <mpi.h>
#include <stdio.h>

double network_latency;
long network_reductions;

enum { MOST_PENDING = 64 };
static struct {
    MPI_Request request;
    double due;
} pending[MOST_PENDING];
static int pending_count;

/* A sleep would overshoot by 50 µs or more. MPI libraries poll as well. */
static void spin_until(double due) {
    while (due > 0 && PMPI_Wtime() < due) {}
}

/* Counts a reduction, and returns when it is due: 0 if at once. */
static double start(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    network_reductions += size > 1;
    return size > 1 && network_latency > 0 ? PMPI_Wtime() + network_latency : 0;
}

static void hold(MPI_Request request, double due) {
    if (due == 0) return;
    int kept = 0;
    for (int i = 0; i < pending_count; i++)
        if (pending[i].due > PMPI_Wtime()) pending[kept++] = pending[i];
    if (kept == MOST_PENDING) {
        fputs("network.c: too many nonblocking reductions at once\n", stderr);
        PMPI_Abort(MPI_COMM_WORLD, 1);
    }
    pending[kept].request = request;
    pending[kept].due = due;
    pending_count = kept + 1;
}

/* When the last of these requests is due. */
static double due_of(int count, const MPI_Request *requests) {
    double due = 0;
    for (int i = 0; i < pending_count; i++)
        for (int j = 0; j < count; j++)
            if (pending[i].request == requests[j] && pending[i].due > due) due = pending[i].due;
    return due;
}

int MPI_Allreduce(const void *from, void *to, int n, MPI_Datatype type, MPI_Op op, MPI_Comm comm) {
    int status = PMPI_Allreduce(from, to, n, type, op, comm);
    spin_until(start(comm));
    return status;
}

int MPI_Iallreduce(const void *from, void *to, int n, MPI_Datatype type, MPI_Op op, MPI_Comm comm,
                   MPI_Request *request) {
    double due = start(comm);
    int status = PMPI_Iallreduce(from, to, n, type, op, comm, request);
    hold(*request, due);
    return status;
}

#define WAITING(name, count, parameters, arguments) \
    int MPI_##name parameters {                     \
        spin_until(due_of(count, requests));        \
        return PMPI_##name arguments;               \
    }

#define TESTING(name, count, parameters, arguments)                                \
    int MPI_##name parameters {                                                    \
        if (PMPI_Wtime() >= due_of(count, requests)) return PMPI_##name arguments; \
        *done = 0;                                                                 \
        return MPI_SUCCESS;                                                        \
    }

WAITING(Wait, 1, (MPI_Request *requests, MPI_Status *s), (requests, s))
WAITING(Waitall, n, (int n, MPI_Request *requests, MPI_Status *s), (n, requests, s))
WAITING(Waitany, n, (int n, MPI_Request *requests, int *which, MPI_Status *s), (n, requests, which, s))
WAITING(Waitsome, n, (int n, MPI_Request *requests, int *m, int *which, MPI_Status *s), (n, requests, m, which, s))
TESTING(Test, 1, (MPI_Request *requests, int *done, MPI_Status *s), (requests, done, s))
TESTING(Testall, n, (int n, MPI_Request *requests, int *done, MPI_Status *s), (n, requests, done, s))
