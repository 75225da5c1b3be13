#include "fs/tree/whole.h"

#include "base/log.h"
#include "fs/transfer/upload.h"
#include "fs/tree/names.h"

#include <fcntl.h>

/* A loop that runs a program for each line would have its file sent again for each. So a file is
 * closed early only while no more was resent than it holds, or than this. */
#define CHEAP_TO_RESEND (UINT64_C(64) << 10)

/* rclone gathers this much in memory before it touches the old file, which is safer than a backup.
 */
#define TOO_SMALL_FOR_BACKUP (UINT64_C(100) << 10)

static void closed(struct errand *errand, const struct backend_reply *reply)
{
    if (!reply->error)
        return;
    file_forget_bytes(errand->tree, errand->node);
    file_drop_pages(errand->tree, errand->node);
    node_expire(errand->tree, errand->node);
}

static void looked(struct errand *errand, const struct backend_reply *reply)
{
    struct node *node = errand->node;
    if (!reply->error && !node->debt && whole_is_stored(node) &&
        reply->attr.size == node->version.size)
        attr_take_own(errand->tree, node, &reply->attr);
}

/* The close may have moved the mtime, which must not pass for somebody else's change. */
static void learn_version(struct tree *tree, const struct caller *caller, struct node *node)
{
    if (errand_wait_for_way(tree, caller, node) != 0)
        return;
    struct errand *errand = errand_new(tree, sizeof *errand, node->entries, NULL, looked);
    errand_changes(errand, node);
    SUBMIT(&errand->call, lstat, errand->path);
    call_finish(&errand->call, caller, true);
}

static bool could_be_resent(const struct file *file)
{
    const struct node *node = file->node;
    return node->entries && node->mode & S_IWUSR && copy_is_whole(node->copy) && file->draft &&
           draft_copy_of(file->draft) == node->copy && draft_is_settled(file->draft) &&
           !draft_is_busy(file->draft);
}

static void end_switch(struct handle *handle)
{
    handle->switching = false;
    pthread_cond_broadcast(&handle->node->file->tree->transfer.progress);
}

static int store(struct handle *handle, const struct caller *caller, struct remote **remote)
{
    struct node *node = handle->node;
    struct file *file = node->file;
    struct errand *errand = errand_new(file->tree, sizeof *errand, node->entries, NULL, closed);
    errand_changes(errand, node);
    handle->stored = handle->switching = true;
    remote_close(g_steal_pointer(remote), &errand->call);
    int error = call_finish(&errand->call, caller, true);
    if (error && error != -EINTR) {
        file->failures++;
        file->failure = error;
    }
    if (!error)
        learn_version(file->tree, caller, node);
    end_switch(handle);
    return error;
}

int whole_store(struct handle *handle, const struct caller *caller)
{
    struct node *node = handle->node;
    struct file *file = node->file;
    struct remote **remote = &handle->remotes[handle->remotes[0] == NULL];
    bool is_alone = file->writers == 1 && *remote && (*remote)->references == 1 &&
                    !(handle->remotes[0] && handle->remotes[1]);
    bool is_affordable = handle->resent <= MAX(file_size(node), CHEAP_TO_RESEND);
    if (!transfer_backend_state(&file->tree->transfer).may_store_at_close || !is_alone ||
        handle->switching || !is_affordable || !could_be_resent(file) ||
        !errand_may_start(node->entries))
        return 0;
    return store(handle, caller, remote);
}

int whole_store_emptied(struct handle *handle, const struct caller *caller)
{
    const struct node *node = handle->node;
    struct remote **remote = &handle->remotes[0];
    if (!transfer_backend_state(&node->file->tree->transfer).may_store_at_close || !*remote ||
        (*remote)->references > 1 || !node->entries || !errand_may_start(node->entries))
        return 0;
    return store(handle, caller, remote);
}

bool whole_is_stored(const struct node *node)
{
    return file_draft(node) && !file_is_local(node) && !file_writing_remote(node) &&
           draft_is_settled(file_draft(node));
}

void whole_keep_if_removed(struct file *file)
{
    if (file->node->removed && whole_is_stored(file->node) && draft_copy_of(file->draft))
        file_make_local(file);
}

/* Without its remote, only the version tells whether the name still leads to the handle's file. */
static int check_still_ours(const struct handle *handle, const struct caller *caller)
{
    struct node *node = handle->node;
    struct tree *tree = node->file->tree;
    int error = handle->replaced ? -ESTALE : errand_wait_for_way(tree, caller, node);
    if (error || !whole_is_stored(node))
        return error;
    struct errand *errand = errand_new(tree, sizeof *errand, node->entries, NULL, NULL);
    SUBMIT(&errand->call, lstat, errand->path);
    error = call_wait(&errand->call, caller, true);
    if (error == -ENOENT || (!error && attr_is_news(node, &errand->call.attr)))
        error = -ESTALE;
    call_release(&errand->call);
    return error;
}

static int move(struct transfer *transfer, const char *from, const char *to)
{
    struct call *call = call_new(transfer, sizeof *call, NULL, NULL);
    SUBMIT(call, rename, from, to, true);
    return call_finish(call, NULL, true);
}

/* Gives 1 if the server shows no open file. After anything but 0, the new file is closed. */
static int resend_anew(struct file *file, const char *path, int flags, struct remote **result)
{
    struct transfer *transfer = &file->tree->transfer;
    struct call *call = call_new(transfer, sizeof *call, NULL, NULL);
    struct remote *remote = remote_open(call, path, flags | O_CREAT | O_EXCL,
                                        file->node->mode & ALLPERMS, BACKEND_BULK);
    int error = call_wait(call, NULL, true);
    file->tree->hides_open_files = !error && !call->attr.known;
    call_release(call);
    if (file->tree->hides_open_files)
        error = 1;
    else if (!error)
        error = could_be_resent(file) ? draft_resend(file->draft, remote) : -ENOTSUP;
    if (!error) {
        *result = remote;
        return 0;
    }
    call = call_new(transfer, sizeof *call, NULL, NULL);
    remote_close(remote, call);
    call_finish(call, NULL, true);
    return error;
}

/*
 * A server that shows a file while it is open would lose the stored bytes at the open, so they wait
 * under another name until the new file has them all. Gives 1 if the server needs no such care, or
 * the folder allows none.
 */
static int resend_with_backup(struct file *file, const char *path, int flags,
                              struct remote **result)
{
    struct transfer *transfer = &file->tree->transfer;
    g_autofree char *name = names_temporary();
    g_autofree char *backup = errand_path_of(file->node->entries->parent, name);
    int error = move(transfer, path, backup);
    if (error && !backend_is_outage(error))
        return 1;
    if (!error)
        error = resend_anew(file, path, flags, result);
    if (!error) {
        struct call *call = call_new(transfer, sizeof *call, NULL, NULL);
        SUBMIT(call, unlink, backup);
        if (call_finish(call, NULL, true) != 0)
            log_warning("an older version of %s may be left as %s; remove it", path, backup);
        return 0;
    }
    int stuck = move(transfer, backup, path);
    if (stuck)
        log_error("%s could not be sent again, and what was saved of it may now be in %s; check "
                  "both",
                  path, backup);
    return stuck && error == 1 ? stuck : error;
}

static int resend_over(struct file *file, const char *path, int flags, struct remote **result)
{
    struct call *call = call_new(&file->tree->transfer, sizeof *call, NULL, NULL);
    *result = remote_open(call, path, flags | O_TRUNC, 0, BACKEND_BULK);
    call_release(call);
    return draft_resend(file->draft, *result);
}

static int resend(struct handle *handle, const struct caller *caller, bool append)
{
    struct node *node = handle->node;
    struct file *file = node->file;
    struct tree *tree = file->tree;
    if (!could_be_resent(file))
        return -ENOTSUP;
    /* A damaged copy must not take the place of the server's file. */
    struct copy *copy = cache_use(tree->cache, node->copy);
    int error = upload_check(&tree->transfer, copy, copy->size, &(struct edits){.whole = true});
    cache_unuse(tree->cache, copy);
    if (!error)
        error = errand_wait_to_change(tree, caller, node);
    if (error || !could_be_resent(file))
        return error == -EINTR ? error : -ENOTSUP;

    /* It is never submitted: it keeps the path in place, and lookups from judging the file. */
    struct errand *hold = errand_new(tree, sizeof *hold, node->entries, NULL, NULL);
    errand_changes(hold, node);
    handle->resent += cache_charge(file_size(node));
    int flags = O_WRONLY | (append ? O_APPEND : 0);
    struct remote **remote = &handle->remotes[append];
    bool at_risk = !tree->hides_open_files && file_size(node) > TOO_SMALL_FOR_BACKUP;
    error = !at_risk ? 1 : resend_with_backup(file, hold->path, flags, remote);
    if (error == 1)
        error = could_be_resent(file) ? resend_over(file, hold->path, flags, remote) : -ENOTSUP;
    node_mark_changed(tree, node);
    errand_abandon(hold);
    return error;
}

static int reopen(struct handle *handle, const struct caller *caller, bool append)
{
    /* An append overwrites nothing, whoever else has written meanwhile. */
    int error = append ? 0 : check_still_ours(handle, caller);
    if (error)
        return error;
    struct file *file = handle->node->file;
    error = file_open_by_name(file, caller, O_WRONLY | (append ? O_APPEND : 0),
                              &handle->remotes[append]);
    /* EACCES is from a folder in which the server could not be tried. */
    if (!whole_is_stored(file->node) || (error != -ENOTSUP && error != -EACCES))
        return error;
    error = append ? check_still_ours(handle, caller) : 0;
    return error ? error : resend(handle, caller, append);
}

static int wait_for_switch(const struct handle *handle, const struct caller *caller)
{
    const struct node *node = handle->node;
    int error = 0;
    while (!error && (handle->switching || (handle->stored && node->changing)))
        error = transfer_wait(&node->file->tree->transfer, caller, true);
    return error;
}

int whole_reopen(struct handle *handle, const struct caller *caller, bool append)
{
    int error = wait_for_switch(handle, caller);
    if (error || !handle->stored || handle->remotes[append])
        return error;
    handle->switching = true;
    error = reopen(handle, caller, append);
    handle->stored = !handle->remotes[append];
    end_switch(handle);
    return error;
}

int whole_prepare_resize(struct handle *handle, const struct caller *caller, uint64_t size)
{
    if (size > 0)
        return whole_reopen(handle, caller, false);
    /* Every server can empty a file by its name, and some in no other way. */
    int error = wait_for_switch(handle, caller);
    return error || !handle->stored || handle->remotes[0] ? error
                                                          : check_still_ours(handle, caller);
}
