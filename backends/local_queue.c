#include "backends/local_queue.h"

#include "base/clock.h"
#include "base/io.h"
#include "base/lock.h"
#include "base/log.h"
#include "base/workers.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

/* Enough to hide the latency of a network file system. */
#define MAX_THREADS 32
/* Deadlines are checked this often in each timeout, while anything runs. */
#define CHECKS_PER_TIMEOUT 10
/* In timeouts, for calls that flush data. */
#define PATIENCE 8

struct entry {
    struct local_task task;
    struct local_queue *queue;
    GList link; /* in `live` until it is abandoned or has returned */
    bool is_running;
    bool is_abandoned;
    double alive_at;
    unsigned steps_seen;
};

struct local_file {
    GQueue entries; /* the head is with the workers, unless it waits for a copy */
    int fd;
    int error; /* of its open */
    bool is_opened;
    unsigned borrowers; /* copies from it */
};

/* A callback that is due. */
struct notice {
    struct backend_done done;
    struct entry *entry; /* holds the reply; NULL for a bare error */
    int error;
};

struct local_queue {
    char *folder;
    double timeout;
    struct workers *workers;
    pthread_t keeper;
    bool has_keeper;

    pthread_mutex_t lock; /* guards what follows, and all entries and files */
    pthread_cond_t wake;
    int root;
    char *real_folder;
    int root_error;
    int failure; /* what every operation gives at once, or 0 */
    GQueue live;
    GQueue held; /* files */
    GQueue notices;
    bool is_delivering;
    bool is_probing;
    bool is_idle; /* the keeper sleeps without a deadline */
    bool ending;
    unsigned unreturned; /* entries, abandoned or not */
    double returned_at;
    uint64_t requests, reconnects;
};

static void free_entry(struct entry *entry)
{
    if (!entry)
        return;
    local_call_clear(&entry->task.call);
    g_free(entry);
}

static void notify(struct local_queue *queue, struct backend_done done, struct entry *entry,
                   int error)
{
    struct notice notice = {done, entry, error};
    g_queue_push_tail(&queue->notices, g_memdup2(&notice, sizeof notice));
}

/* One thread at a time, so that callbacks keep their order. */
static void deliver(struct local_queue *queue)
{
    if (queue->is_delivering)
        return;
    queue->is_delivering = true;
    while (queue->notices.head) {
        g_autofree struct notice *notice = g_queue_pop_head(&queue->notices);
        WITHOUT_LOCK(&queue->lock) {
            struct backend_reply failure = {.error = notice->error};
            if (notice->done.call)
                notice->done.call(notice->done.context,
                                  notice->error ? &failure : &notice->entry->task.call.reply);
            free_entry(notice->entry);
        }
    }
    queue->is_delivering = false;
    if (queue->ending)
        pthread_cond_broadcast(&queue->wake);
}

static void abandon(struct entry *entry, int error)
{
    if (entry->is_abandoned)
        return;
    entry->is_abandoned = true;
    g_queue_unlink(&entry->queue->live, &entry->link);
    if (entry->task.run == local_open)
        entry->task.file->error = error;
    notify(entry->queue, entry->task.done, NULL, error);
    pthread_cond_broadcast(&entry->queue->wake);
}

static void abandon_all(struct local_queue *queue, int error)
{
    while (queue->live.head)
        abandon(queue->live.head->data, error);
}

static void work(void *argument);

static void advance(struct local_queue *queue, struct local_file *file)
{
    struct entry *head = g_queue_peek_head(&file->entries);
    if (!head)
        return;
    if ((head->task.source && !head->task.source->is_opened) ||
        (head->task.run == local_close && file->borrowers > 0))
        g_queue_push_tail(&queue->held, file);
    else
        workers_add(queue->workers, work, head);
}

static void advance_held(struct local_queue *queue)
{
    for (unsigned left = queue->held.length; left > 0; left--)
        advance(queue, g_queue_pop_head(&queue->held));
}

static void leave_file(struct local_queue *queue, struct entry *entry, int error)
{
    struct local_file *file = entry->task.file;
    g_queue_pop_head(&file->entries);
    if (entry->task.run == local_open) {
        file->is_opened = true;
        file->fd = entry->task.call.fd;
        file->error = file->error ? file->error : error;
    }
    if (entry->task.source)
        entry->task.source->borrowers--;
    if (entry->task.run == local_close)
        g_free(file);
    else
        advance(queue, file);
    advance_held(queue);
}

static void note_life(struct local_queue *queue)
{
    queue->returned_at = clock_now();
    if (queue->failure != -EHOSTDOWN || queue->root < 0)
        return;
    log_notice("%s answers again", queue->folder);
    queue->failure = 0;
    queue->reconnects++;
}

static int run(struct local_queue *queue, struct entry *entry)
{
    struct local_task *task = &entry->task;
    struct local_call *call = &task->call;
    call->root = queue->root;
    call->fd = task->file ? task->file->fd : -1;
    call->source_fd = task->source ? task->source->fd : -1;
    if (task->data)
        call->bytes = g_memdup2(task->data, call->length);
    entry->is_running = true;
    entry->alive_at = call->reply.sent_at = clock_now();
    int error = 0;
    WITHOUT_LOCK(&queue->lock)
        error = task->run(call);
    note_life(queue);
    call->reply.answered_at = queue->returned_at;
    if (task->buffer && !error && !entry->is_abandoned && call->reply.length > 0)
        memcpy(task->buffer, call->bytes, call->reply.length);
    return error;
}

static void work(void *argument)
{
    struct entry *entry = argument;
    struct local_queue *queue = entry->queue;
    const struct local_task *task = &entry->task;
    WITH_LOCK(&queue->lock);
    int error = task->file ? task->file->error : 0;
    if (!error && task->source)
        error = task->source->error;
    if (task->run == local_close || (!error && !entry->is_abandoned)) {
        int result = run(queue, entry);
        error = error ? error : result;
    }
    if (task->file)
        leave_file(queue, entry, error);
    queue->unreturned--;
    if (entry->is_abandoned) {
        free_entry(entry);
    } else {
        g_queue_unlink(&queue->live, &entry->link);
        notify(queue, task->done, entry, error);
    }
    deliver(queue);
}

static bool is_stuck(struct local_file *file)
{
    const struct entry *head = file ? g_queue_peek_head(&file->entries) : NULL;
    return head && head->is_running && head->is_abandoned;
}

void local_queue_add(struct local_queue *queue, const struct local_task *task)
{
    struct entry *entry = g_new0(struct entry, 1);
    entry->task = *task;
    entry->task.call.fd = -1;
    entry->queue = queue;
    entry->link.data = entry;
    WITH_LOCK(&queue->lock);
    if (!queue->live.head)
        queue->returned_at = clock_now();
    g_queue_push_tail_link(&queue->live, &entry->link);
    if (queue->failure || is_stuck(task->file) || is_stuck(task->source)) {
        abandon(entry, queue->failure ? queue->failure : -ETIMEDOUT);
        if (task->run != local_open && task->run != local_close) {
            free_entry(entry);
            return;
        }
    }
    queue->requests++;
    queue->unreturned++;
    if (task->source)
        task->source->borrowers++;
    if (task->file)
        g_queue_push_tail(&task->file->entries, entry);
    if (!task->file)
        workers_add(queue->workers, work, entry);
    else if (task->file->entries.length == 1)
        advance(queue, task->file);
    if (queue->is_idle)
        pthread_cond_broadcast(&queue->wake);
}

/* Opens the folder if that is still to do, and otherwise asks it for a sign of life. */
static void probe(void *argument)
{
    struct local_queue *queue = argument;
    WITH_LOCK(&queue->lock);
    struct local_call call = {.root = queue->root, .path = queue->folder};
    char here[] = ".";
    char *real_folder = NULL;
    int error = 0;
    WITHOUT_LOCK(&queue->lock) {
        if (call.root < 0) {
            error = local_open_root(&call);
            real_folder = error ? NULL : realpath(queue->folder, NULL);
        } else {
            call.path = here;
            local_statfs(&call);
        }
    }
    if (call.root < 0) {
        queue->root = call.fd;
        queue->real_folder = real_folder;
        queue->root_error = error;
    }
    note_life(queue);
    queue->is_probing = false;
    queue->unreturned--;
    pthread_cond_broadcast(&queue->wake);
}

static void start_probe(struct local_queue *queue)
{
    queue->is_probing = true;
    queue->unreturned++;
    workers_add(queue->workers, probe, queue);
}

static bool is_overdue(struct entry *entry, double now)
{
    if (!entry->is_running)
        return false;
    unsigned steps = entry->task.call.steps;
    if (steps != entry->steps_seen)
        entry->alive_at = entry->queue->returned_at = now;
    entry->steps_seen = steps;
    local_run *kind = entry->task.run;
    bool is_patient = kind == local_fsync || kind == local_close || kind == local_copy;
    return now - entry->alive_at >= entry->queue->timeout * (is_patient ? PATIENCE : 1);
}

static void watch(struct local_queue *queue)
{
    double now = clock_now();
    bool any_overdue = false;
    bool any_running = false;
    for (GList *link = queue->live.head, *next; link; link = next) {
        struct entry *entry = link->data;
        next = link->next;
        any_running |= entry->is_running;
        if (is_overdue(entry, now) || is_stuck(entry->task.file) || is_stuck(entry->task.source)) {
            any_overdue = true;
            abandon(entry, -ETIMEDOUT);
        }
    }
    /* With nothing running, what is left waits for threads that hang. */
    bool is_starved = queue->live.head && !any_running;
    if ((any_overdue || is_starved) && !queue->failure &&
        now - queue->returned_at >= queue->timeout) {
        log_warning("%s has not answered for %g s; only cached files work until it does",
                    queue->folder, queue->timeout);
        abandon_all(queue, -ETIMEDOUT);
        queue->failure = -EHOSTDOWN;
    } else if (queue->failure == -EHOSTDOWN && !queue->is_probing &&
               now - queue->returned_at >= queue->timeout / CHECKS_PER_TIMEOUT) {
        start_probe(queue);
    }
}

static void *keep(void *argument)
{
    struct local_queue *queue = argument;
    WITH_LOCK(&queue->lock);
    for (;;) {
        watch(queue);
        deliver(queue);
        if (queue->ending && !queue->is_delivering)
            return NULL;
        queue->is_idle = !queue->live.head && queue->failure != -EHOSTDOWN;
        if (queue->is_idle)
            pthread_cond_wait(&queue->wake, &queue->lock);
        else
            lock_wait_for(&queue->wake, &queue->lock, queue->timeout / CHECKS_PER_TIMEOUT);
        queue->is_idle = false;
    }
}

struct local_queue *local_queue_new(const char *folder, double timeout)
{
    struct local_queue *queue = g_new0(struct local_queue, 1);
    queue->folder = g_canonicalize_filename(folder, NULL);
    queue->timeout = timeout;
    queue->workers = workers_new("local", MAX_THREADS);
    queue->root = -1;
    pthread_mutex_init(&queue->lock, NULL);
    pthread_cond_init(&queue->wake, NULL);
    return queue;
}

struct local_file *local_file_new(void)
{
    struct local_file *file = g_new0(struct local_file, 1);
    file->fd = -1;
    return file;
}

int local_queue_start(struct local_queue *queue, struct problem *problem)
{
    WITH_LOCK(&queue->lock);
    queue->keeper = thread_start("local-keeper", keep, queue);
    queue->has_keeper = true;
    start_probe(queue);
    double deadline = clock_now() + queue->timeout;
    while (queue->is_probing && lock_wait_for(&queue->wake, &queue->lock, deadline - clock_now()))
        continue;
    if (queue->is_probing) {
        queue->failure = queue->failure ? queue->failure : -EHOSTDOWN;
        return problem_set(problem, -ETIMEDOUT,
                           "%s did not answer within %g s; check its disk or server", queue->folder,
                           queue->timeout);
    }
    if (queue->root_error)
        return problem_set(problem, queue->root_error,
                           "cannot use the folder %s: %s; check the path", queue->folder,
                           strerror(-queue->root_error));
    return 0;
}

void local_queue_stop(struct local_queue *queue)
{
    WITH_LOCK(&queue->lock);
    queue->failure = -ESHUTDOWN;
    abandon_all(queue, -ESHUTDOWN);
}

static void *destroy(void *argument)
{
    struct local_queue *queue = argument;
    workers_free(queue->workers);
    io_close(&queue->root);
    pthread_cond_destroy(&queue->wake);
    pthread_mutex_destroy(&queue->lock);
    free(queue->real_folder);
    g_free(queue->folder);
    g_free(queue);
    return NULL;
}

/* Gives the calls that still run a moment. Returns whether they have all returned. */
static bool drain(struct local_queue *queue)
{
    WITH_LOCK(&queue->lock);
    double deadline = clock_now() + fmin(queue->timeout, 1);
    while (queue->unreturned > 0 &&
           lock_wait_for(&queue->wake, &queue->lock, deadline - clock_now()))
        continue;
    return queue->unreturned == 0;
}

void local_queue_free(struct local_queue *queue)
{
    local_queue_stop(queue);
    {
        WITH_LOCK(&queue->lock);
        queue->ending = true;
        pthread_cond_broadcast(&queue->wake);
    }
    if (queue->has_keeper)
        pthread_join(queue->keeper, NULL);
    if (drain(queue))
        destroy(queue);
    else
        pthread_detach(thread_start("local-end", destroy, queue));
}

void local_queue_get_state(struct local_queue *queue, struct backend_state *state)
{
    WITH_LOCK(&queue->lock);
    *state = (struct backend_state){
        .link = queue->failure ? BACKEND_LINK_DOWN : BACKEND_LINK_UP,
        .requests = queue->requests,
        .reconnects = queue->reconnects,
        .folder = queue->real_folder,
    };
}
