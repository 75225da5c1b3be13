/*
 * What all transfers share, and the calls through which everything reaches the backend.
 *
 * Everything in this folder is called with `lock` held. A function that takes a caller waits, and
 * lets go of the lock meanwhile, as does one whose comment says so.
 */
#pragma once

#include "backends/backend.h"
#include "base/lock.h"
#include "base/workers.h"
#include "fs/cache/cache.h"
#include "fs/transfer/meter.h"

/* A file up to this size is fetched whole when it is opened, and may be prefetched. */
#define SMALL_FILE (UINT64_C(1) << 20)

struct transfer {
    pthread_mutex_t lock;    /* the one lock of the tree, the transfers and the cache */
    pthread_cond_t progress; /* broadcast after every reply and every job */
    unsigned stragglers;     /* the sum over all contents */
    struct backend *backend;
    struct cache *cache;
    struct workers *workers;
    struct meter meter;
    unsigned unfinished; /* calls and jobs */

    /* Fetching. */
    uint64_t in_flight;
    double awaited_at;             /* when somebody last waited for a call */
    GQueue foreground, background; /* contents that wait for room in the window */
    GQueue unread, consumed;       /* pieces in memory, oldest first */
    uint64_t in_memory;
    unsigned streams; /* contents that read ahead into memory */

    /* Uploading. */
    uint64_t unsent;

    uint64_t bytes_fetched;
    uint64_t bytes_prefetched;
    uint64_t bytes_uploaded;
    double seconds_waited;
};

/* Unlocked. `cache` is set afterwards. */
void transfer_init(struct transfer *transfer, struct backend *backend);
void transfer_destroy(struct transfer *transfer);

/* Runs `job` on a worker, with the lock held. It may let go of it for disk I/O. */
void transfer_defer(struct transfer *transfer, void (*job)(void *argument), void *argument);

/* One step of a wait for any change of state: see lock_wait(). */
int transfer_wait(struct transfer *transfer, const struct caller *caller, bool firmly);

/* Whether so much is written and unanswered that a writer should wait. */
bool transfer_has_much_unsent(const struct transfer *transfer);

struct backend_state transfer_backend_state(const struct transfer *transfer);

/*
 * One operation of the backend. It is the first member of a struct that holds whatever its `then`
 * needs, and it lives until it has been answered and its maker has let go. So a program that is
 * killed can leave at once, and the reply still takes effect.
 */
struct call {
    struct transfer *transfer;
    void (*then)(struct call *call, const struct backend_reply *reply); /* with the lock held */
    void (*clear)(struct call *call);                                   /* before it is freed */
    pthread_cond_t wake;
    unsigned references;
    bool answered;
    int error; /* the reply's, unless `then` changes it */
    size_t length;
    struct backend_attr attr;
};

/* A zeroed struct of `size` bytes that starts with a call. `then` and `clear` may be NULL. */
void *call_new(struct transfer *transfer, size_t size,
               void (*then)(struct call *call, const struct backend_reply *reply),
               void (*clear)(struct call *call));

/* What to pass to the backend, once. */
struct backend_done call_done(struct call *call);

/* Returns the call's error, or -EINTR. */
int call_wait(struct call *call, const struct caller *caller, bool firmly);

void call_release(struct call *call);

/* call_wait(), then call_release(). */
int call_finish(struct call *call, const struct caller *caller, bool firmly);

/* Submits an operation of the backend: SUBMIT(call, lstat, path). */
#define SUBMIT(call, operation, ...)                                                               \
    (call)->transfer->backend->ops->operation((call)->transfer->backend, __VA_ARGS__,              \
                                              call_done(call))
