/* Seeing a file's writes through: flush, fsync and the last close. */
#include "fs/tree/file.h"

#include "base/log.h"
#include "fs/tree/whole.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/defer.h"

#include <fcntl.h>
#include <string.h>

static int look_at_unwritten(struct file *file, const struct caller *caller, struct remote *remote)
{
    struct call *call = call_new(&file->tree->transfer, sizeof *call, NULL, NULL);
    uint64_t changed_at = file->node->changed_at;
    SUBMIT(call, fstat, remote->file);
    int error = call_wait(call, caller, false);
    if (!error && !file->draft && file->node->changed_at == changed_at && !file->node->changing)
        attr_take(file->tree, file->node, &call->attr);
    call_release(call);
    return error == -EINTR || backend_is_outage(error) ? error : 0;
}

int file_settle(struct tree *tree, const struct caller *caller, struct node *node)
{
    struct remote *remote = remote_share(file_writing_remote(node));
    if (!remote)
        return 0;
    struct file *file = file_visit(tree, node);
    int error = file->draft ? draft_settle(file->draft, caller, remote, false)
                            : look_at_unwritten(file, caller, remote);
    remote_release(remote);
    file_leave(file);
    return error;
}

/* An fsync covers what was written through descriptors that have been closed since. */
static int sync_earlier_writes(struct file *file, const struct caller *caller)
{
    struct node *node = file->node;
    if (node->debt) {
        debt_want_fsync(file->tree, node->debt);
        return debts_secure(file->tree);
    }
    if (!node->unsynced || !node->entries || file->tree->settings->writeback)
        return 0;
    int error = file_writing_remote(node) ? 0 : file_open_reader(file, caller);
    if (error)
        return error;
    struct call *call = call_new(&file->tree->transfer, sizeof *call, NULL, NULL);
    SUBMIT(call, fsync,
           (file_writing_remote(node) ? file_writing_remote(node) : file->reader)->file);
    return call_finish(call, caller, true);
}

static int flush_through(struct handle *handle, const struct caller *caller, bool sync)
{
    struct file *file = handle->node->file;
    bool unflushed = false;
    for (size_t i = 0; i < G_N_ELEMENTS(handle->remotes); i++)
        unflushed |= handle->remotes[i] && handle->remotes[i]->unflushed;
    struct remote *remote = handle->remotes[handle->remotes[0] == NULL];
    remote = remote_share(remote ? remote : file_writing_remote(handle->node));

    int error = 0;
    if (file->draft && remote && (sync || (unflushed && !draft_is_settled(file->draft))))
        error = draft_settle(file->draft, caller, remote, sync);
    else if (sync)
        error = sync_earlier_writes(file, caller);
    remote_release(remote);
    for (size_t i = 0; i < G_N_ELEMENTS(handle->remotes); i++) {
        if (handle->remotes[i] && file->draft && draft_is_settled(file->draft))
            handle->remotes[i]->unflushed = false;
    }
    return !error && unflushed && file->failures == handle->failures ? whole_store(handle, caller)
                                                                     : error;
}

int file_flush(struct handle *handle, const struct caller *caller, bool sync)
{
    struct node *node = handle->node;
    struct file *file = node->file;
    if (!handle->writes && !sync)
        return 0;
    int error = file->local ? defer_flush(file, caller, sync) : flush_through(handle, caller, sync);
    if (file->failures != handle->failures)
        return file->failure;
    if (!error && node->debt && !file->local)
        error = sync ? debts_secure(file->tree) : debts_commit(file->tree);
    if (!error && sync && (!file->draft || draft_is_settled(file->draft)))
        node->unsynced = false;
    return error;
}

int tree_flush(struct tree *tree, const struct caller *caller, struct handle *handle, bool sync)
{
    TREE_LOCK(tree);
    int error = file_flush(handle, caller, sync);
    handle->told = error && error != -EINTR;
    return error;
}

int tree_sync_names(struct tree *tree)
{
    TREE_LOCK(tree);
    return debts_secure(tree);
}

static void end_draft(struct file *file)
{
    struct node *node = file->node;
    bool settled = draft_is_settled(file->draft);
    /* The readers' content keeps the copy for them, also if it was dropped with the file's name. */
    if (settled && file->readers > 0 && draft_copy_of(file->draft))
        supply_content_from(file, draft_copy_of(file->draft));
    draft_close(g_steal_pointer(&file->draft));
    file->hidden = false;
    if (!settled) {
        file_forget_bytes(file->tree, node);
        node_expire(file->tree, node);
    }
    if (file->local)
        defer_end(file);
}

void file_release(struct handle *handle)
{
    struct node *node = handle->node;
    struct file *file = file_visit(node->file->tree, node);
    file_note_opened(handle);
    /* A mapping is written after its last close, and a program that is killed never waits. */
    int error = file_flush(handle, NULL, false);
    /* While that waited, another writer may have come and gone, and left its edits to us. */
    while (!error && handle->writes && file->local && !draft_is_settled(file->draft) &&
           file->writers == 1)
        error = defer_flush(file, NULL, false);
    if (error && !handle->told && node->entries) {
        g_autofree char *path = node_path(node);
        log_error("writes to %s failed after it was closed: %s; check the file", path,
                  strerror(-error));
    }
    if (handle->writes && file->writers == 1 && file->draft && !draft_is_settled(file->draft) &&
        !error)
        file_settle(file->tree, NULL, node);
    file_remove_handle(handle);
    if (file->writers == 0 && file->draft)
        end_draft(file);
    if (file->writers == 0 && node->entries && file->reader &&
        (file->reader->flags & O_ACCMODE) != O_RDONLY)
        remote_release(g_steal_pointer(&file->reader)); /* some servers publish only at a close */
    file_leave(file);
}

void file_release_own(struct handle *handle)
{
    handle->told = true;
    handle->pages--; /* no pages were dropped for it */
    if (handle->node->file->writers == 1)
        file_release(handle);
    else
        file_remove_handle(handle);
}

void tree_release(struct tree *tree, struct handle *handle)
{
    TREE_LOCK(tree);
    file_release(handle);
}
