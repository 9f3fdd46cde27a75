/* Counts and delays the communication of every library in the process, through MPI's profiling interface.
 *
 * wrappers.py appends a wrapper for each entry point that mpi.h declares. The rank that starts an operation pays its
 * whole delay there and then, blocking or not: over TCP, work between a start and its wait hides none of the cost.
 */
#include <mpi.h>
#include <stdio.h>

enum kind { COLLECTIVE, MESSAGE, KINDS };
enum { SIZE_CLASSES = 32, MOST_PERSISTENT = 4096 };

/* Seconds for each kind, where size class k holds up to 2^k bytes. */
double network_delays[KINDS][SIZE_CLASSES];
long network_counts[KINDS];
double network_seconds_delayed;

struct operation {
    enum kind kind;
    int size_class, leaves_rank;
};

static struct {
    MPI_Request request;
    struct operation operation;
} persistent[MOST_PERSISTENT];
static int persistent_count;

static int has_other_ranks(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size > 1;
}

static struct operation describe(enum kind kind, int leaves_rank, long long count, MPI_Datatype type) {
    int item_bytes = 0, size_class = 0;
    if (count > 0) PMPI_Type_size(type, &item_bytes);
    while (size_class < SIZE_CLASSES - 1 && 1LL << size_class < count * item_bytes) size_class++;
    return (struct operation){kind, size_class, leaves_rank};
}

static void charge(struct operation operation) {
    if (!operation.leaves_rank) return;
    network_counts[operation.kind]++;
    double delay = network_delays[operation.kind][operation.size_class];
    if (delay <= 0) return;
    network_seconds_delayed += delay;
    /* A sleep would overshoot by 50 µs or more. MPI libraries poll as well. */
    for (double due = PMPI_Wtime() + delay; PMPI_Wtime() < due;) {}
}

/* A persistent request is charged each time that it starts. */
static void remember(MPI_Request request, struct operation operation) {
    if (persistent_count == MOST_PERSISTENT) {
        fputs("network.c: too many persistent requests\n", stderr);
        PMPI_Abort(MPI_COMM_WORLD, 1);
    }
    persistent[persistent_count].request = request;
    persistent[persistent_count++].operation = operation;
}

static void charge_persistent(MPI_Request request) {
    for (int i = 0; i < persistent_count; i++)
        if (persistent[i].request == request) charge(persistent[i].operation);
}

int MPI_Start(MPI_Request *request) {
    charge_persistent(*request);
    return PMPI_Start(request);
}

int MPI_Startall(int count, MPI_Request requests[]) {
    for (int i = 0; i < count; i++) charge_persistent(requests[i]);
    return PMPI_Startall(count, requests);
}

/* The library will use the handle again. */
int MPI_Request_free(MPI_Request *request) {
    for (int i = 0; i < persistent_count; i++)
        if (persistent[i].request == *request) persistent[i--] = persistent[--persistent_count];
    return PMPI_Request_free(request);
}
