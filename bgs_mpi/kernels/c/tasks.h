/* Work that threads may share. How it is cut into tasks must not depend on their number, so that no result does. */
#pragma once

#include <stdint.h>

#include "arguments.h"
#include "double_double.h"

typedef void Work(void *context, int64_t task, int64_t worker);

/* Threads take the tasks in order. The caller's is worker 0. */
typedef struct {
    Work *work;
    void (*finish)(void *context, int64_t task); /* if not NULL, follows work: for one task at a time, in order */
    void *context;
    int64_t tasks, threads;
} Job;

enum { MOST_THREADS = 256 };

/* Task t starts only when task t - slots is finished, so that it can leave its results in slot t % slots. */
INLINE int64_t slots_for(int64_t threads) { return 2 * threads - 1; }

/* The threads of team.c, which all kernel libraries share. */
typedef struct {
    int64_t (*allowed)(void);
    int (*run)(const Job *);
} Team;

/* From 1 to `tasks`. For several tasks this asks Python, which takes microseconds. */
int64_t threads_for(int64_t tasks);

void run_job(const Job *job);

/* Streaming this much takes some 100 µs, which repays the waking of a thread. */
enum { TASK_BYTES = 1 << 20 };

/* A job on up to `most` parts of so many bytes in all, whose tasks can run in any order. */
INLINE Job job_for_bytes(Work *work, void *context, int64_t bytes, int64_t most) {
    int64_t tasks = bytes / TASK_BYTES < most ? bytes / TASK_BYTES : most;
    return (Job){work, 0, context, tasks < 1 ? 1 : tasks, threads_for(tasks)};
}

/* A task's even share of so many items. */
INLINE Range part_of(int64_t items, int64_t task, int64_t tasks) {
    if (tasks == 1) return (Range){0, items};
    const int64_t each = items / tasks, rest = items % tasks;
    return (Range){each * task + rest * task / tasks, each * (task + 1) + rest * (task + 1) / tasks};
}
