#include "fs/transfer/draft.h"

#include "fs/transfer/upload.h"

#include <fcntl.h>

/* What a write takes in memory beside its bytes, so that tiny ones are bounded too. */
#define WRITE_OVERHEAD 1024

struct draft {
    struct transfer *transfer;
    const struct draft_hooks *hooks;
    void *owner; /* NULL once closed */
    unsigned references;
    uint64_t size;
    struct copy *copy;

    bool busy;              /* a change is between its turn and its submission */
    struct remote *carrier; /* the one remote with unanswered changes, or NULL */
    uint64_t begun;         /* changes, counted from the start */
    uint64_t answered;
    uint64_t settled;
    bool failed; /* since it was last settled, a change failed or somebody else made one */
};

struct change {
    struct call call;
    struct draft *draft;
    struct remote *remote;
    void *data;
    size_t length;
    uint64_t begun; /* for a look at the file: the changes that were ahead of it */
    bool awaited;   /* its failure goes to the caller, and changed nothing */
};

struct draft *draft_new(struct transfer *transfer, const struct draft_hooks *hooks, void *owner)
{
    struct draft *draft = g_new(struct draft, 1);
    *draft = (struct draft){.transfer = transfer, .hooks = hooks, .owner = owner, .references = 1};
    return draft;
}

static void release(struct draft *draft)
{
    if (--draft->references == 0)
        g_free(draft);
}

static void drop_copy(struct draft *draft)
{
    cache_drop(draft->transfer->cache, draft->copy);
    cache_unuse(draft->transfer->cache, g_steal_pointer(&draft->copy));
}

void draft_close(struct draft *draft)
{
    if (!draft)
        return;
    draft->owner = NULL;
    if (!copy_is_whole(draft->copy))
        drop_copy(draft);
    cache_unuse(draft->transfer->cache, g_steal_pointer(&draft->copy));
    release(draft);
}

void draft_restart(struct draft *draft, uint64_t size, struct copy *copy)
{
    drop_copy(draft);
    draft->size = size;
    draft->copy = copy ? cache_use(draft->transfer->cache, copy) : NULL;
}

static void clear_change(struct call *call)
{
    struct change *change = (struct change *)call;
    remote_release(change->remote);
    release(change->draft);
}

static struct change *change_new(struct draft *draft, struct remote *remote,
                                 void (*then)(struct call *call, const struct backend_reply *reply))
{
    struct change *change = call_new(draft->transfer, sizeof *change, then, clear_change);
    change->draft = draft;
    change->remote = remote_share(remote);
    change->begun = draft->begun;
    draft->references++;
    return change;
}

static void note_failure(struct draft *draft, struct remote *remote, int error)
{
    if (!remote->error)
        remote->error = error;
    draft->failed = true;
    drop_copy(draft);
    if (draft->owner)
        draft->hooks->failed(draft->owner, error);
}

static void changed(struct call *call, const struct backend_reply *reply)
{
    struct change *change = (struct change *)call;
    struct draft *draft = change->draft;
    if (change->data) {
        call->transfer->unsent -= change->length + WRITE_OVERHEAD;
        call->transfer->bytes_uploaded += reply->error ? 0 : change->length;
        g_free(g_steal_pointer(&change->data));
    }
    if (++draft->answered == draft->begun)
        draft->carrier = NULL;
    if (reply->error && (!change->awaited || backend_is_outage(reply->error)))
        note_failure(draft, change->remote, reply->error);
}

static bool must_wait(const struct draft *draft, const struct remote *remote, size_t bytes)
{
    return draft->busy || (draft->carrier && draft->carrier != remote) ||
           (bytes > 0 && transfer_has_much_unsent(draft->transfer));
}

static void looked_before(struct call *call, const struct backend_reply *reply)
{
    struct draft *draft = ((struct change *)call)->draft;
    if (reply->error || !draft->owner || draft->hooks->is_known(draft->owner, &reply->attr))
        return;
    draft->failed = true;
    drop_copy(draft);
}

/* Our change moves the mtime, and would hide one that somebody else has made since we last looked.
 */
static void look_before(struct draft *draft, struct remote *remote)
{
    struct change *look = change_new(draft, remote, looked_before);
    SUBMIT(&look->call, fstat, remote->file);
    call_release(&look->call);
}

/* Only changes on one remote keep their order, so a change on another waits for their answers. */
static int begin(struct draft *draft, const struct caller *caller, struct remote *remote,
                 size_t bytes, struct change **change)
{
    auto_remote held = remote_share(remote); /* a close may come while we wait */
    while (!remote->error && must_wait(draft, remote, bytes)) {
        int error = transfer_wait(draft->transfer, caller, true);
        if (error)
            return error;
    }
    if (remote->error)
        return remote->error;
    if (draft_is_settled(draft) && draft->size > 0)
        look_before(draft, remote);
    draft->busy = true;
    draft->carrier = remote;
    draft->begun++;
    remote->unflushed = true;
    if (draft->copy)
        cache_edit(draft->transfer->cache, draft->copy);
    *change = change_new(draft, remote, changed);
    return 0;
}

static void end_turn(struct draft *draft)
{
    draft->busy = false;
    pthread_cond_broadcast(&draft->transfer->progress);
}

/* The copy, with room for `size` and one more user. NULL if there is none, or none any more. */
static struct copy *copy_with_room(struct draft *draft, uint64_t size)
{
    struct cache *cache = draft->transfer->cache;
    if (draft->copy && size > draft->copy->size &&
        !cache_resize(cache, draft->copy, size, CLAIM_WRITTEN))
        drop_copy(draft);
    return draft->copy ? cache_use(cache, draft->copy) : NULL;
}

static void done_with_copy(struct draft *draft, struct copy *copy, int error)
{
    if (error)
        cache_note_failure(draft->transfer->cache, copy, error);
    if (error && draft->copy == copy)
        drop_copy(draft);
    cache_unuse(draft->transfer->cache, copy);
}

int draft_write(struct draft *draft, const struct caller *caller, struct remote *remote,
                uint64_t offset, const void *data, size_t length)
{
    struct transfer *transfer = draft->transfer;
    struct change *change;
    int error = begin(draft, caller, remote, length, &change);
    if (error)
        return error;
    if (remote->flags & O_APPEND)
        offset = draft->size;
    transfer->unsent += length + WRITE_OVERHEAD;

    struct copy *copy = copy_with_room(draft, offset + length);
    WITHOUT_LOCK(&transfer->lock) {
        change->data = g_memdup2(data, MAX(length, 1));
        error = copy ? store_write(copy->store, offset, data, length) : 0;
    }
    done_with_copy(draft, copy, error);
    draft->size = MAX(draft->size, offset + length);

    change->length = length;
    SUBMIT(&change->call, write, remote->file, offset, change->data, length);
    call_release(&change->call);
    end_turn(draft);
    return 0;
}

static void resize(struct draft *draft, uint64_t size)
{
    struct copy *copy = copy_with_room(draft, size);
    int error = 0;
    if (copy) {
        WITHOUT_LOCK(&draft->transfer->lock)
            error = store_truncate(copy->store, size);
    }
    if (copy && !error)
        cache_resize(draft->transfer->cache, copy, size, CLAIM_WRITTEN);
    done_with_copy(draft, copy, error);
    draft->size = size;
}

/* rclone's server says yes to any truncation, and makes none. */
static bool was_ignored(const struct draft *draft, const struct backend_attr *asked,
                        const struct backend_attr *shown)
{
    return transfer_backend_state(draft->transfer).may_store_at_close &&
           asked->known & shown->known & BACKEND_SIZE && asked->size != draft->size &&
           shown->size == draft->size;
}

int draft_setstat(struct draft *draft, const struct caller *caller, struct remote *remote,
                  const struct backend_attr *attr, bool wait)
{
    struct change *change;
    int error = begin(draft, caller, remote, 0, &change);
    if (error)
        return error;
    change->awaited = wait;
    SUBMIT(&change->call, fsetstat, remote->file, attr);
    error = wait ? call_wait(&change->call, caller, true) : 0;
    if (wait && !error && was_ignored(draft, attr, &change->call.attr))
        error = -ENOTSUP;
    call_release(&change->call);
    if (!error && attr->known & BACKEND_SIZE)
        resize(draft, attr->size);
    else if (attr->known & BACKEND_SIZE && error == -EINTR)
        drop_copy(draft);
    end_turn(draft);
    return error;
}

int draft_copy(struct draft *draft, const struct caller *caller, struct remote *source,
               uint64_t source_offset, struct remote *remote, uint64_t offset, uint64_t length)
{
    struct change *change;
    int error = begin(draft, caller, remote, 0, &change);
    if (error)
        return error;
    change->awaited = true;
    SUBMIT(&change->call, copy, source->file, source_offset, remote->file, offset, length);
    error = call_finish(&change->call, caller, true);
    if (error != -ENOTSUP)
        drop_copy(draft);
    if (!error)
        draft->size = MAX(draft->size, offset + length);
    end_turn(draft);
    return error;
}

int draft_resend(struct draft *draft, struct remote *remote)
{
    struct cache *cache = draft->transfer->cache;
    struct copy *copy = cache_use(cache, draft->copy);
    cache_edit(cache, copy);
    draft->busy = remote->unflushed = true;
    draft->answered = ++draft->begun;
    int error =
        upload_finish(upload_start(remote, copy, draft->size, &(struct edits){.whole = true}));
    if (error)
        note_failure(draft, remote, error == -EBADMSG || error == -ENODATA ? -EIO : error);
    cache_unuse(cache, copy);
    end_turn(draft);
    return remote->error;
}

int draft_drain(struct draft *draft, const struct caller *caller, bool firmly)
{
    uint64_t goal = draft->begun;
    int error = 0;
    draft->references++;
    while (!error && draft->answered < goal)
        error = transfer_wait(draft->transfer, caller, firmly);
    release(draft);
    return error;
}

static void looked(struct call *call, const struct backend_reply *reply)
{
    struct change *look = (struct change *)call;
    struct draft *draft = look->draft;
    meter_note_trip(&call->transfer->meter, reply);
    if (look->begun != draft->begun || draft->answered != draft->begun || draft->busy ||
        !draft->owner)
        return;
    if (reply->error || !(reply->attr.known & BACKEND_SIZE))
        return;
    bool ours = draft->settled < draft->begun && !draft->failed && reply->attr.size == draft->size;
    draft->settled = draft->begun;
    draft->failed = false;
    if (draft->copy && ours)
        cache_complete(call->transfer->cache, draft->copy);
    else if (draft->copy && draft->copy->state == COPY_EDITING)
        drop_copy(draft);
    draft->hooks->settled(draft->owner, &reply->attr, ours);
}

int draft_settle(struct draft *draft, const struct caller *caller, struct remote *remote, bool sync)
{
    int error = 0;
    draft->references++;
    while (!error && draft->busy)
        error = transfer_wait(draft->transfer, caller, true);
    if (error) {
        release(draft);
        return error;
    }
    struct remote *last = draft->carrier ? draft->carrier : remote;
    struct change *syncing = sync ? change_new(draft, last, NULL) : NULL;
    struct change *look = change_new(draft, last, looked);
    if (syncing)
        SUBMIT(&syncing->call, fsync, last->file);
    SUBMIT(&look->call, fstat, last->file);

    error = draft_drain(draft, caller, true);
    int look_error = call_finish(&look->call, caller, true);
    /* A server that stores a file at its close may have lost the writes with the handle. */
    bool may_be_lost = (look_error == -ESTALE || backend_is_outage(look_error)) &&
                       !draft_is_settled(draft) &&
                       transfer_backend_state(draft->transfer).may_store_at_close;
    if (look_error == -EINTR || (!error && may_be_lost))
        error = look_error;
    int sync_error = syncing ? call_finish(&syncing->call, caller, true) : 0;
    release(draft);
    return error ? error : sync_error;
}

/* Unlocked. A failure leaves the copy usable and no longer than it was, if the disk allows. */
static int edit_store(struct store *store, const struct local_edit *edit, uint64_t offset,
                      uint64_t *size, bool *usable)
{
    int error = edit->data ? store_write(store, offset, edit->data, edit->length)
                           : store_truncate(store, offset);
    uint64_t before = *size;
    if (error)
        *usable = store_rescan(store, size) == 0 && *size == before;
    else
        *size = edit->data ? MAX(before, offset + edit->length) : offset;
    return error;
}

int draft_edit(struct draft *draft, struct local_edit *edit)
{
    struct cache *cache = draft->transfer->cache;
    if (!draft->copy)
        return -EIO;
    if (edit->append)
        edit->offset = draft->size;
    uint64_t end = edit->offset + edit->length;
    if (end > draft->copy->size && !cache_resize(cache, draft->copy, end, CLAIM_REQUESTED))
        return -ENOBUFS;

    struct copy *copy = cache_use(cache, draft->copy);
    cache_edit(cache, copy);
    draft->busy = true;
    draft->answered = ++draft->begun;
    uint64_t size = draft->size;
    bool usable = true;
    int error = 0;
    WITHOUT_LOCK(&draft->transfer->lock)
        error = edit_store(copy->store, edit, edit->offset, &size, &usable);
    draft->size = size;
    cache_resize(cache, copy, size, CLAIM_REQUESTED);
    done_with_copy(draft, copy, usable ? 0 : error);
    end_turn(draft);
    return error == 0 || error == -ENOSPC || error == -EDQUOT ? error : -EIO;
}

void draft_seal(struct draft *draft)
{
    draft->settled = draft->begun;
    if (draft->copy && draft->copy->state == COPY_EDITING)
        cache_complete(draft->transfer->cache, draft->copy);
}

bool draft_is_busy(const struct draft *draft)
{
    return draft->busy;
}

bool draft_read(struct draft *draft, struct read_request *request)
{
    if (!draft->copy)
        return false;
    struct read_result result = {.fd = -1};
    if (request->offset < draft->size)
        result.length = MIN(request->length, draft->size - request->offset);
    struct copy *copy = cache_use(draft->transfer->cache, draft->copy);
    int error = 0;
    draft->references++;
    WITHOUT_LOCK(&draft->transfer->lock) {
        if (result.length > 0) {
            result.fd = store_locate(copy->store, request->offset, result.length);
            error = MIN(result.fd, 0);
        }
        if (!error)
            request->done(request, &result);
    }
    done_with_copy(draft, copy, error);
    release(draft);
    return !error;
}

struct copy *draft_copy_of(const struct draft *draft)
{
    return draft->copy;
}

uint64_t draft_size(const struct draft *draft)
{
    return draft->size;
}

bool draft_is_settled(const struct draft *draft)
{
    return draft->settled == draft->begun;
}
