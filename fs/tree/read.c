/* Opening files and reading them. */
#include "fs/tree/file.h"

#include "base/clock.h"
#include "fs/tree/fresh.h"
#include "fs/tree/standby.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/defer.h"
#include "fs/tree/writeback/sender.h"

#include <fcntl.h>

/* How much of the old end of a file must be unchanged for it to count as having grown. */
#define OVERLAP 4096

static int open_on_server(struct file *file, const struct caller *caller)
{
    struct tree *tree = file->tree;
    int error = fresh_links(tree, caller, file->node);
    if (!error)
        error = errand_wait_for_way(tree, caller, file->node);
    if (error)
        return error;
    if (!file->opening && file->node->changing)
        return transfer_wait(&tree->transfer, caller, false);
    if (!file->opening)
        supply_start(file);
    double start = clock_now();
    file->opening->references++;
    error = call_finish(file->opening, caller, false);
    tree->transfer.seconds_waited += clock_now() - start;
    return error;
}

int file_make_ready(struct file *file, const struct caller *caller)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    /* With nothing at hand the file is opened on the server, which checks it on the way. */
    int error = node->copy || file->handles.length > 0 ? fresh_node(tree, caller, node) : 0;
    if (error)
        return error;
    supply_resolve_doubt(tree, node);
    while (!error && file->resuming)
        error = transfer_wait(&tree->transfer, caller, false);
    if (!error && node->entries && !supply_is_ready(file))
        error = standby_resume(file, caller);
    if (error)
        return error;

    while (node->entries &&
           (!supply_is_ready(file) || (node->ask_access && !file->draft && !node->debt))) {
        if (node_owes_bytes(node) || !node_is_on_server(node)) /* and its copy was lost */
            return -EIO;
        error = open_on_server(file, caller);
        /* A file that is closed must be evictable, or the policy gets another victim than its own.
         */
        while (!error && tree->transfer.stragglers > 0)
            error = transfer_wait(&tree->transfer, caller, false);
        if (error)
            return backend_is_outage(error) && supply_is_ready(file) ? 0 : error;
    }
    if (node->entries)
        return 0;
    bool usable =
        file->handles.length > 0 && !(file->content && content_is_outdated(file->content));
    return usable ? 0 : -ESTALE;
}

static int open_to_read(struct file *file, const struct caller *caller, struct opening *opening)
{
    int error = file_make_ready(file, caller);
    if (error)
        return error;
    supply_request(file, caller);
    file_add_handle(file, true, false, opening);
    return 0;
}

int tree_open(struct tree *tree, const struct caller *caller, struct node *node, int flags,
              struct opening *opening)
{
    TREE_LOCK(tree);
    if (!S_ISREG(node->mode))
        return S_ISDIR(node->mode) ? -EISDIR : -ENXIO;
    if ((flags & O_ACCMODE) != O_RDONLY)
        sender_offer(tree, node);
    struct file *file = file_visit(tree, node);
    int error = -ENOBUFS;
    if ((flags & O_ACCMODE) == O_RDONLY && !(flags & O_TRUNC))
        error = open_to_read(file, caller, opening);
    else if (tree->settings->read_only)
        error = -EROFS;
    else if (defers_bytes(file))
        error = defer_open(file, caller, flags, opening);
    if (error == -ENOBUFS)
        error = file_open_to_write(file, caller, flags, opening);
    file_leave(file);
    return error;
}

static int give_remote(struct file *file, const struct caller *caller)
{
    int error = file_open_reader(file, caller);
    if (error || file->draft)
        return error;
    content_use_remote(supply_content(file), file->reader, NULL);
    if (file->node->version.size <= SMALL_FILE)
        supply_admit(file, CLAIM_REQUESTED);
    content_hurry(file->content);
    return 0;
}

static int read_past_cache(struct file *file, const struct caller *caller,
                           struct read_request *request)
{
    int error = file_open_reader(file, caller);
    g_autoptr(GBytes) bytes = NULL;
    if (!error)
        error = remote_read(file->reader, caller, request->offset, request->length, &bytes);
    if (error)
        return error;
    struct read_result result = {.fd = -1};
    result.data = g_bytes_get_data(bytes, &result.length);
    WITHOUT_LOCK(&file->tree->transfer.lock)
        request->done(request, &result);
    return 0;
}

/* Returns 0 if the request was or will be answered, and -EAGAIN to be called again. */
static int try_to_read(struct file *file, const struct caller *caller, struct handle *handle,
                       struct read_request *request)
{
    if (handle->stale)
        return -ESTALE;
    if (file->drafters > 0 && !file->draft) {
        int error = transfer_wait(&file->tree->transfer, caller, false);
        return error ? error : -EAGAIN;
    }
    if (file->draft) { /* Nobody is shown bytes that the server may yet refuse. */
        int error = draft_drain(file->draft, caller, false);
        if (error || !file->draft)
            return error ? error : -EAGAIN;
        if (draft_read(file->draft, request))
            return 0;
    }
    if (file->draft || file->node->sizeless)
        return read_past_cache(file, caller, request);
    int error = content_read(supply_content(file), request, &handle->run);
    if (error != -EAGAIN)
        return error;
    error = give_remote(file, caller);
    return error ? error : -EAGAIN;
}

void tree_read(struct tree *tree, const struct caller *caller, struct handle *handle,
               struct read_request *request)
{
    struct read_result failure = {.fd = -1};
    {
        TREE_LOCK(tree);
        file_note_opened(handle);
        struct file *file = file_visit(tree, handle->node);
        do
            failure.error = try_to_read(file, caller, handle, request);
        while (failure.error == -EAGAIN);
        file_leave(file);
    }
    if (failure.error)
        request->done(request, &failure);
}

bool tree_cancel_read(struct tree *tree, struct read_request *request)
{
    TREE_LOCK(tree);
    return content_cancel(request);
}

/* Gives a remote of the longer file if it goes on from the bytes that `file` has, else -ESTALE. */
static int open_continuation(struct file *file, const struct caller *caller, struct node *longer,
                             struct remote **continuation, struct backend_attr *attr)
{
    uint64_t size = file->node->version.size;
    size_t length = MIN(size, OVERLAP);
    g_autoptr(GBytes) before = NULL;
    g_autoptr(GBytes) now = NULL;
    int error = content_read_bytes(supply_content(file), caller, size - length, length, &before);
    if (!error)
        error = errand_wait_for_way(file->tree, caller, longer);
    if (error)
        return error == -EAGAIN ? -ESTALE : error;

    struct errand *errand = errand_new(file->tree, sizeof *errand, longer->entries, NULL, NULL);
    struct remote *remote = remote_open(&errand->call, errand->path, O_RDONLY, 0, BACKEND_BULK);
    error = remote_read(remote, caller, size - length, length, &now);
    if (!error)
        error = call_wait(&errand->call, caller, false);
    if (!error && (!g_bytes_equal(before, now) || errand->call.attr.size <= size))
        error = -ESTALE;
    if (!error) {
        *attr = errand->call.attr;
        *continuation = g_steal_pointer(&remote);
    }
    call_release(&errand->call);
    remote_release(remote);
    return error;
}

static int grow(struct file *file, const struct caller *caller, struct node *longer)
{
    struct node *node = file->node;
    struct remote *remote = NULL;
    struct backend_attr attr = {0};
    int error = open_continuation(file, caller, longer, &remote, &attr);
    file->drafters++;
    while (!error && file->content && content_has_waiters(file->content))
        error = transfer_wait(&file->tree->transfer, caller, false);
    file->drafters--;
    if (error == -ESTALE)
        node_unref(file->tree, g_steal_pointer(&file->successor));
    if (!error && attr.size > node->version.size) {
        file_close_content(file);
        node->version = version_of(&attr);
        node->mtime = node->ctime = node->version.mtime;
        content_use_remote(supply_content(file), remote, &(struct backend_reply){0});
        content_hurry(file->content);
    }
    remote_release(remote);
    return error;
}

int file_follow_growth(struct tree *tree, const struct caller *caller, struct node *node)
{
    struct file *file = file_visit(tree, node);
    int error = 0;
    if (file->successor) {
        struct node *asked = node_ref(file->successor);
        error = fresh_node(tree, caller, asked);
        node_unref(tree, asked);
    }
    struct node *latest = file->successor;
    if (!error && latest && latest->entries && latest->version.size > node->version.size) {
        error = grow(file, caller, node_ref(latest));
        node_unref(tree, latest);
    }
    file_leave(file);
    return error == -EINTR ? error : 0;
}
