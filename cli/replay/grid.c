#include "cli/replay/grid.h"

#include "base/lock.h"
#include "base/workers.h"
#include "cli/output/progress.h"
#include "policy/sim/bound.h"
#include "policy/sim/replay.h"
#include "policy/table.h"

/* Each replay has a cache of its own in memory, and more would only queue for that memory. */
#define MAX_THREADS 8

#define SECONDS_BETWEEN_LOOKS 0.1

struct batch {
    struct grid *grid;
    _Atomic uint64_t requests_done;
    pthread_mutex_t mutex;
    pthread_cond_t job_ended;
    size_t jobs_left; /* under `mutex` */
};

struct job {
    struct batch *batch;
    guint policy;
    guint size;
};

const struct policy_choice *grid_choice(const struct grid *grid, guint policy)
{
    return &g_array_index(grid->choices, struct policy_choice, policy);
}

uint64_t grid_size(const struct grid *grid, guint size)
{
    return g_array_index(grid->sizes, uint64_t, size);
}

static struct tally *tally_at(const struct grid *grid, guint policy, guint size)
{
    return &grid->tallies[(size_t)policy * grid->sizes->len + size];
}

const struct tally *grid_tally(const struct grid *grid, guint policy, guint size)
{
    return tally_at(grid, policy, size);
}

int grid_find(const struct grid *grid, const struct policy_kind *kind)
{
    for (guint policy = 0; policy < grid->choices->len; policy++) {
        if (grid_choice(grid, policy)->kind == kind)
            return (int)policy;
    }
    return -1;
}

static void bound_all_sizes(struct batch *batch, guint policy)
{
    const struct grid *grid = batch->grid;
    g_autoptr(cost_bound) bound = bound_new(grid->trace);
    for (guint size = 0; size < grid->sizes->len; size++) {
        *tally_at(grid, policy, size) = bound_at(bound, grid_size(grid, size));
        batch->requests_done += grid->trace->length;
    }
}

static void run_job(void *argument)
{
    const struct job *job = argument;
    struct batch *batch = job->batch;
    const struct grid *grid = batch->grid;
    const struct policy_choice *choice = grid_choice(grid, job->policy);
    if (choice->kind != &policy_bound)
        *tally_at(grid, job->policy, job->size) =
            replay(grid->trace, choice, grid_size(grid, job->size), &batch->requests_done);
    else if (job->size == 0)
        bound_all_sizes(batch, job->policy);

    WITH_LOCK(&batch->mutex);
    batch->jobs_left--;
    pthread_cond_signal(&batch->job_ended);
}

static void wait_for_jobs(struct batch *batch, size_t count)
{
    struct progress progress = progress_start();
    double total = (double)count * (double)MAX(1, batch->grid->trace->length);
    WITH_LOCK(&batch->mutex);
    while (batch->jobs_left > 0) {
        progress_show(&progress, (double)batch->requests_done / total, "%zu of %zu replays",
                      count - batch->jobs_left, count);
        lock_wait_for(&batch->job_ended, &batch->mutex, SECONDS_BETWEEN_LOOKS);
    }
    progress_end(&progress);
}

void grid_run(struct grid *grid)
{
    size_t count = (size_t)grid->choices->len * grid->sizes->len;
    grid->tallies = g_new0(struct tally, count);
    grid->uncached_cost = trace_total_cost(grid->trace);

    struct batch batch = {
        .grid = grid,
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .job_ended = PTHREAD_COND_INITIALIZER,
        .jobs_left = count,
    };
    g_autofree struct job *jobs = g_new(struct job, count);
    struct workers *workers = workers_new("replay", MIN(g_get_num_processors(), MAX_THREADS));
    for (size_t i = 0; i < count; i++) {
        jobs[i] =
            (struct job){&batch, (guint)(i / grid->sizes->len), (guint)(i % grid->sizes->len)};
        workers_add(workers, run_job, &jobs[i]);
    }
    wait_for_jobs(&batch, count);
    workers_free(workers);
}

void grid_clear(struct grid *grid)
{
    g_clear_pointer(&grid->choices, g_array_unref);
    g_clear_pointer(&grid->sizes, g_array_unref);
    g_clear_pointer(&grid->tallies, g_free);
}
