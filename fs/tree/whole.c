#include "fs/tree/whole.h"

#include "fs/transfer/upload.h"

#include <fcntl.h>

/* A loop that runs a program for each line would have its file sent again for each. So a file is
 * closed early only while no more was resent than it holds, or than this. */
#define CHEAP_TO_RESEND (UINT64_C(64) << 10)

static void looked(struct errand *errand, const struct backend_reply *reply)
{
    struct node *node = errand->node;
    const struct draft *draft = file_draft(node);
    if (!reply->error && !errand_is_overtaken(errand, node) && !node->debt &&
        (!draft || draft_is_settled(draft)) && reply->attr.size == node->version.size)
        attr_take_own(errand->tree, node, &reply->attr);
}

static void closed(struct errand *errand, const struct backend_reply *reply)
{
    struct tree *tree = errand->tree;
    struct node *node = errand->node;
    if (reply->error) {
        file_forget_bytes(tree, node);
        file_drop_pages(tree, node);
        node_expire(tree, node);
    } else if (node->entries && errand_may_start(node->entries)) {
        /* The close may have moved the mtime, and the copy must not seem out of date for that. */
        struct errand *look = errand_new(tree, sizeof *look, node->entries, NULL, looked);
        SUBMIT(&look->call, lstat, look->path);
        call_release(&look->call);
    }
}

static bool could_be_resent(const struct file *file)
{
    const struct node *node = file->node;
    return node->entries && node->mode & S_IWUSR && copy_is_whole(node->copy) && file->draft &&
           draft_copy_of(file->draft) == node->copy && draft_is_settled(file->draft) &&
           !draft_is_busy(file->draft);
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
        !is_affordable || !could_be_resent(file) || !errand_may_start(node->entries))
        return 0;

    struct errand *errand = errand_new(file->tree, sizeof *errand, node->entries, NULL, closed);
    errand_changes(errand, node);
    handle->stored = true;
    remote_close(g_steal_pointer(remote), &errand->call);
    int error = call_finish(&errand->call, caller, true);
    if (error && error != -EINTR) {
        file->failures++;
        file->failure = error;
    }
    return error;
}

bool whole_is_stored(const struct node *node)
{
    return file_draft(node) && !file_is_local(node) && !file_writing_remote(node) &&
           draft_is_settled(file_draft(node));
}

int whole_resend(struct handle *handle, const struct caller *caller, bool append)
{
    struct node *node = handle->node;
    struct file *file = node->file;
    struct tree *tree = file->tree;
    if (!could_be_resent(file))
        return -ENOTSUP;
    /* A damaged copy must not get as far as emptying the server's file. */
    struct copy *copy = cache_use(tree->cache, node->copy);
    int error = upload_check(&tree->transfer, copy, copy->size, &(struct edits){.whole = true});
    cache_unuse(tree->cache, copy);
    if (!error)
        error = errand_wait_for_way(tree, caller, node);
    if (error || !could_be_resent(file))
        return error == -EINTR ? error : -ENOTSUP;

    struct errand *errand = errand_new(tree, sizeof *errand, node->entries, NULL, NULL);
    errand_changes(errand, node);
    int flags = O_WRONLY | O_TRUNC | (append ? O_APPEND : 0);
    struct remote *remote = remote_open(&errand->call, errand->path, flags, 0, BACKEND_BULK);
    handle->remotes[append] = remote;
    handle->stored = false;
    handle->resent += cache_charge(file_size(node));
    call_release(&errand->call);
    return draft_resend(file->draft, remote);
}
