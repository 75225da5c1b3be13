#include "fs/transfer/transfer.h"

#include "base/clock.h"

/* They write copies and answer reads, so a few keep a slow disk from holding up the rest. */
#define WORKERS 4
/* A writer waits while this much is unanswered, or two windows if that is more. */
#define LEAST_UNSENT (UINT64_C(16) << 20)

struct job {
    struct transfer *transfer;
    void (*run)(void *argument);
    void *argument;
};

void transfer_init(struct transfer *transfer, struct backend *backend)
{
    *transfer = (struct transfer){.backend = backend, .workers = workers_new("copy", WORKERS)};
    pthread_mutex_init(&transfer->lock, NULL);
    pthread_cond_init(&transfer->progress, NULL);
}

void transfer_destroy(struct transfer *transfer)
{
    workers_free(transfer->workers);
    pthread_cond_destroy(&transfer->progress);
    pthread_mutex_destroy(&transfer->lock);
}

static void note_finished(struct transfer *transfer)
{
    transfer->unfinished--;
    pthread_cond_broadcast(&transfer->progress);
}

static void run_job(void *argument)
{
    g_autofree struct job *job = argument;
    WITH_LOCK(&job->transfer->lock);
    job->run(job->argument);
    note_finished(job->transfer);
}

void transfer_defer(struct transfer *transfer, void (*job)(void *argument), void *argument)
{
    struct job *queued = g_new(struct job, 1);
    *queued = (struct job){transfer, job, argument};
    transfer->unfinished++;
    workers_add(transfer->workers, run_job, queued);
}

int transfer_wait(struct transfer *transfer, const struct caller *caller, bool firmly)
{
    return lock_wait(&transfer->progress, &transfer->lock, caller, firmly);
}

bool transfer_has_much_unsent(const struct transfer *transfer)
{
    return transfer->unsent > MAX(LEAST_UNSENT, 2 * meter_window(&transfer->meter));
}

struct backend_state transfer_backend_state(const struct transfer *transfer)
{
    struct backend_state state = {0};
    transfer->backend->ops->get_state(transfer->backend, &state);
    return state;
}

void *call_new(struct transfer *transfer, size_t size,
               void (*then)(struct call *call, const struct backend_reply *reply),
               void (*clear)(struct call *call))
{
    struct call *call = g_malloc0(size);
    call->transfer = transfer;
    call->then = then;
    call->clear = clear;
    call->references = 1;
    pthread_cond_init(&call->wake, NULL);
    return call;
}

static void answer(void *context, const struct backend_reply *reply)
{
    struct call *call = context;
    struct transfer *transfer = call->transfer;
    WITH_LOCK(&transfer->lock);
    call->error = reply->error;
    call->length = reply->length;
    call->attr = reply->attr;
    if (call->then)
        call->then(call, reply);
    call->answered = true;
    pthread_cond_broadcast(&call->wake);
    call_release(call);
    note_finished(transfer);
}

struct backend_done call_done(struct call *call)
{
    call->references++;
    call->transfer->unfinished++;
    return (struct backend_done){answer, call};
}

int call_wait(struct call *call, const struct caller *caller, bool firmly)
{
    while (!call->answered) {
        if (caller)
            call->transfer->awaited_at = clock_now();
        int error = lock_wait(&call->wake, &call->transfer->lock, caller, firmly);
        if (error && !call->answered)
            return error;
    }
    return call->error;
}

void call_release(struct call *call)
{
    if (!call || --call->references > 0)
        return;
    if (call->clear)
        call->clear(call);
    pthread_cond_destroy(&call->wake);
    g_free(call);
}

int call_finish(struct call *call, const struct caller *caller, bool firmly)
{
    int error = call_wait(call, caller, firmly);
    call_release(call);
    return error;
}
