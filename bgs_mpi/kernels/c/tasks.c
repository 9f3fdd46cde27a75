/* A kernel library's side of tasks.h. Until it has joined a team, it works alone. */
#include "tasks.h"

static const Team *team;

EXPORT void join_team(const Team *joined) { team = joined; }

int64_t threads_for(int64_t tasks) {
    int64_t threads = tasks > 1 && team ? team->allowed() : 1;
    if (threads > MOST_THREADS) threads = MOST_THREADS;
    return threads <= 1 ? 1 : threads < tasks ? threads : tasks;
}

void run_job(const Job *job) {
    if (job->threads > 1 && team->run(job)) return;
    for (int64_t task = 0; task < job->tasks; task++) {
        job->work(job->context, task, 0);
        if (job->finish) job->finish(job->context, task);
    }
}
