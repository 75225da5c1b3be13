#include "base/workers.h"

#include "base/lock.h"
#include "base/log.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

struct job {
    void (*run)(void *argument);
    void *argument;
};

struct workers {
    const char *name;
    unsigned limit;
    pthread_mutex_t lock; /* guards what follows */
    pthread_cond_t wake;
    GQueue jobs;
    GArray *threads; /* of pthread_t */
    unsigned idle;
    bool ending;
};

pthread_t thread_start(const char *name, void *(*run)(void *argument), void *argument)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (error) {
        log_error("cannot start a thread: %s; raise the limit on processes", strerror(error));
        abort();
    }
    pthread_setname_np(thread, name);
    return thread;
}

static void *work(void *argument)
{
    struct workers *workers = argument;
    WITH_LOCK(&workers->lock);
    for (;;) {
        g_autofree struct job *job = g_queue_pop_head(&workers->jobs);
        if (job) {
            WITHOUT_LOCK(&workers->lock)
                job->run(job->argument);
        } else if (workers->ending) {
            return NULL;
        } else {
            workers->idle++;
            pthread_cond_wait(&workers->wake, &workers->lock);
            workers->idle--;
        }
    }
}

struct workers *workers_new(const char *name, unsigned limit)
{
    struct workers *workers = g_new0(struct workers, 1);
    workers->name = name;
    workers->limit = limit;
    workers->threads = g_array_new(FALSE, FALSE, sizeof(pthread_t));
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->wake, NULL);
    return workers;
}

static void grow(struct workers *workers)
{
    if (workers->jobs.length > workers->idle && workers->threads->len < workers->limit &&
        !workers->ending) {
        pthread_t thread = thread_start(workers->name, work, workers);
        g_array_append_val(workers->threads, thread);
    }
}

void workers_add(struct workers *workers, void (*run)(void *argument), void *argument)
{
    struct job *job = g_new(struct job, 1);
    *job = (struct job){run, argument};
    WITH_LOCK(&workers->lock);
    g_queue_push_tail(&workers->jobs, job);
    grow(workers);
    pthread_cond_signal(&workers->wake);
}

void workers_retire(struct workers *workers)
{
    WITH_LOCK(&workers->lock);
    workers->ending = true;
    pthread_cond_broadcast(&workers->wake);
    WITHOUT_LOCK(&workers->lock) {
        for (unsigned i = 0; i < workers->threads->len; i++)
            pthread_join(g_array_index(workers->threads, pthread_t, i), NULL);
    }
    g_array_set_size(workers->threads, 0);
    workers->ending = false;
    grow(workers);
}

void workers_free(struct workers *workers)
{
    if (!workers)
        return;
    workers_retire(workers);
    g_array_unref(workers->threads);
    pthread_cond_destroy(&workers->wake);
    pthread_mutex_destroy(&workers->lock);
    g_free(workers);
}
