/* The helper threads of a process. They start when a job first wants them, and never call Python or MPI.
 *
 * OpenMP would do the same, but GNU's hangs after a fork, and a second runtime may clash with that of the BLAS. */
#define _GNU_SOURCE
#include <fenv.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>
#if defined(__linux__)
#include <sys/prctl.h>
#endif

#include "tasks.h"

/* Helpers stay awake for about as long as Python takes between two sweeps. */
static const double AWAKE_SECONDS = 5e-4;

static pthread_mutex_t in_use = PTHREAD_MUTEX_INITIALIZER; /* held for a whole job, and across a fork */
static pthread_t helpers[MOST_THREADS];
static int64_t started;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* for all that follows */
static pthread_cond_t news = PTHREAD_COND_INITIALIZER;
static const Job *job;
static fenv_t rounding; /* the caller's */
static int64_t taken, wanted; /* tasks; and threads, by the last job */
static atomic_llong finished, announcements;
static char worked[2 * MOST_THREADS], finishing, dismissed;
#if defined(__linux__)
static cpu_set_t cores; /* of the helpers; if there are none, they keep those of the thread that started them */
#endif

#define UNLOCKED(statement) (pthread_mutex_unlock(&lock), statement, pthread_mutex_lock(&lock))

/* Whoever finds nobody finishing tasks goes on doing so while the next one is ready. */
static void finish_in_order(const Job *mine, int64_t task) {
    const int64_t slots = slots_for(mine->threads);
    worked[task % slots] = 1;
    if (finishing) return;
    for (finishing = 1; worked[finished % slots]; finished++) {
        UNLOCKED(mine->finish(mine->context, finished));
        worked[finished % slots] = 0;
    }
    finishing = 0;
}

static void take_tasks(int64_t worker) {
    for (const Job *mine; (mine = job) && worker < mine->threads && taken < mine->tasks;) {
        if (mine->finish && taken >= finished + slots_for(mine->threads)) {
            UNLOCKED(sched_yield());
            continue;
        }
        const int64_t task = taken++;
        if (worker) fesetenv(&rounding);
        UNLOCKED(mine->work(mine->context, task, worker));
        if (mine->finish) finish_in_order(mine, task);
        else finished++;
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void stay_awake(long long seen) {
    for (double end = now() + AWAKE_SECONDS; announcements == seen && now() < end;) sched_yield();
}

EXPORT void allow_core(int core) {
#if defined(__linux__)
    pthread_mutex_lock(&lock);
    CPU_SET(core, &cores);
    pthread_mutex_unlock(&lock);
#else
    (void)core;
#endif
}

static void *help(void *number) {
    const int64_t worker = (intptr_t)number;
    pthread_mutex_lock(&lock);
#if defined(__linux__)
    prctl(PR_SET_NAME, "bgs-mpi"); /* for top and debuggers */
    if (CPU_COUNT(&cores)) sched_setaffinity(0, sizeof cores, &cores);
#endif
    while (!dismissed) {
        const long long seen = announcements;
        take_tasks(worker);
        if (worker < wanted) UNLOCKED(stay_awake(seen));
        while (announcements == seen) pthread_cond_wait(&news, &lock);
    }
    pthread_mutex_unlock(&lock);
    return NULL;
}

static void announce(void) {
    announcements++;
    pthread_cond_broadcast(&news);
}

/* A process forks without helpers. Parent and child start new ones when they need them. */
static void before_fork(void) {
    pthread_mutex_lock(&in_use);
    pthread_mutex_lock(&lock);
    dismissed = 1;
    announce();
    pthread_mutex_unlock(&lock);
    for (; started > 0; started--) pthread_join(helpers[started - 1], NULL);
    dismissed = 0;
}

static void after_fork(void) { pthread_mutex_unlock(&in_use); }

/* Signals are for Python's threads. If the system refuses a thread, the others take its tasks. */
static void start_helpers(int64_t count) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    while (started < count && !pthread_create(helpers + started, NULL, help, (void *)(intptr_t)(started + 1)))
        started++;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

/* Returns 0, with nothing done, if another of the caller's threads has the helpers. */
static int run(const Job *new_job) {
    if (pthread_mutex_trylock(&in_use)) return 0;
    if (started < new_job->threads - 1) start_helpers(new_job->threads - 1);
    pthread_mutex_lock(&lock);
    job = new_job, wanted = new_job->threads, taken = finished = 0;
    fegetenv(&rounding);
    announce();
    take_tasks(0);
    pthread_mutex_unlock(&lock);
    while (finished < new_job->tasks) sched_yield();
    pthread_mutex_lock(&lock);
    job = NULL;
    pthread_mutex_unlock(&lock);
    pthread_mutex_unlock(&in_use);
    return 1;
}

static int64_t alone(void) { return 1; }

EXPORT Team the_team = {alone, run};

EXPORT void allow_threads(int64_t (*allowed)(void)) {
    static atomic_flag done = ATOMIC_FLAG_INIT;
    if (!atomic_flag_test_and_set(&done) && !pthread_atfork(before_fork, after_fork, after_fork))
        the_team.allowed = allowed;
}
