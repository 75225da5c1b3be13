#include "fs/fuse/session.h"

#include "base/workers.h"

/* How often waiting reads are checked for a program that has given up. */
#define WATCH_SECONDS 0.05

struct reads {
    struct mount *mount;
    pthread_t watcher;
    pthread_mutex_t lock; /* guards what follows; taken before the tree's */
    pthread_cond_t wake;
    GQueue waiting;
    bool idle; /* the watcher sleeps until it is woken */
    bool ending;
    unsigned unanswered;
};

struct read {
    struct read_request request;
    struct program program;
    GList link;
};

static void reply(struct read *read, const struct read_result *result)
{
    fuse_req_t request = read->program.request;
    if (result->error) {
        fuse_reply_err(request, -result->error);
    } else if (result->fd < 0) {
        fuse_reply_buf(request, result->data, result->length);
    } else {
        struct fuse_bufvec bytes = FUSE_BUFVEC_INIT(result->length);
        bytes.buf[0].flags = FUSE_BUF_IS_FD | FUSE_BUF_FD_SEEK | FUSE_BUF_FD_RETRY;
        bytes.buf[0].fd = result->fd;
        bytes.buf[0].pos = (off_t)read->request.offset;
        fuse_reply_data(request, &bytes, 0);
    }
    g_free(read);
}

static void done(struct read_request *request, const struct read_result *result)
{
    struct read *read = (struct read *)request;
    struct reads *reads = read->program.mount->reads;
    {
        WITH_LOCK(&reads->lock);
        g_queue_unlink(&reads->waiting, &read->link);
    }
    reply(read, result);
    WITH_LOCK(&reads->lock);
    if (--reads->unanswered == 0 && reads->ending)
        pthread_cond_signal(&reads->wake);
}

void reads_handle(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                  struct fuse_file_info *info)
{
    (void)id;
    struct program program = program_of(request);
    struct reads *reads = program.mount->reads;
    struct read *read = g_new(struct read, 1);
    *read = (struct read){
        .request = {.offset = offset, .length = size, .done = done},
        .program = program,
        .link.data = read,
    };
    {
        WITH_LOCK(&reads->lock);
        g_queue_push_tail_link(&reads->waiting, &read->link);
        reads->unanswered++;
        if (reads->idle)
            pthread_cond_signal(&reads->wake);
    }
    tree_read(program.mount->tree, &program.caller, opened_by(info), &read->request);
}

static void cancel_abandoned(struct reads *reads)
{
    for (GList *link = reads->waiting.head, *next; link; link = next) {
        next = link->next;
        struct read *read = link->data;
        const struct caller *caller = &read->program.caller;
        if (!caller->gave_up(caller, false) ||
            !tree_cancel_read(reads->mount->tree, &read->request))
            continue;
        g_queue_unlink(&reads->waiting, link);
        reads->unanswered--;
        reply(read, &(struct read_result){.error = reads->mount->ending ? -ENOTCONN : -EINTR});
    }
}

static void *watch(void *argument)
{
    struct reads *reads = argument;
    WITH_LOCK(&reads->lock);
    while (!reads->ending || reads->unanswered > 0) {
        reads->idle = reads->unanswered == 0;
        if (reads->idle)
            pthread_cond_wait(&reads->wake, &reads->lock);
        reads->idle = false;
        if (!reads->ending || reads->unanswered > 0)
            lock_wait_for(&reads->wake, &reads->lock, WATCH_SECONDS);
        cancel_abandoned(reads);
    }
    return NULL;
}

struct reads *reads_new(struct mount *mount)
{
    struct reads *reads = g_new0(struct reads, 1);
    reads->mount = mount;
    pthread_mutex_init(&reads->lock, NULL);
    pthread_cond_init(&reads->wake, NULL);
    reads->watcher = thread_start("reads", watch, reads);
    return reads;
}

void reads_free(struct reads *reads)
{
    if (!reads)
        return;
    {
        WITH_LOCK(&reads->lock);
        reads->ending = true;
        pthread_cond_signal(&reads->wake);
    }
    pthread_join(reads->watcher, NULL);
    pthread_cond_destroy(&reads->wake);
    pthread_mutex_destroy(&reads->lock);
    g_free(reads);
}
