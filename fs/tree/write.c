/* Opening files for writing, creating them, and writing to them. */
#include "fs/tree/file.h"

#include "fs/tree/fresh.h"
#include "fs/tree/names.h"
#include "fs/tree/rules.h"
#include "fs/tree/whole.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/defer.h"

#include <fcntl.h>

/* One copy on the server takes at most this much, so that it ends in good time. */
#define MOST_COPIED (UINT64_C(256) << 20)

struct open_errand {
    struct errand errand;
    int flags;
    uint32_t mode;
    struct node *opened; /* what a create made; the errand holds it */
    struct backend_reply reply;
};

static void on_settled(void *owner, const struct backend_attr *attr, bool ours)
{
    struct file *file = owner;
    struct tree *tree = file->tree;
    struct node *node = file->node;
    if (ours) {
        attr_take_own(tree, node, attr);
        supply_estimate(tree, node);
    } else if (attr_is_news(node, attr)) {
        attr_take(tree, node, attr);
    } else if (attr->size != draft_size(file->draft)) {
        file_note_replaced(tree, node, false);
    }
    node_mark_changed(tree, node);
    if (node->debt) { /* or after a crash the new version would count as somebody else's */
        debt_touch(tree, node->debt);
        debts_record(tree);
    }
}

static bool is_known(void *owner, const struct backend_attr *attr)
{
    return !attr_is_news(((struct file *)owner)->node, attr);
}

static void on_failed(void *owner, int error)
{
    struct file *file = owner;
    file->failures++;
    file->failure = error;
    file_drop_pages(file->tree, file->node);
    node_expire(file->tree, file->node);
}

/* A file that starts from nothing is known in full without a fetch. */
static void admit_empty(struct file *file)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    if (node->copy || node->version.size > 0 || node->sizeless || !node->entries ||
        rules_exclude(tree, node))
        return;
    struct copy *copy = cache_admit(tree->cache, supply_key(node), 0,
                                    supply_price(tree, node, 0).cost, CLAIM_WRITTEN, node);
    if (!copy)
        return;
    node->copy = copy;
    node->doubted_since = -1;
    cache_complete(tree->cache, copy);
    cache_pin(tree->cache, copy, rules_pin(tree, node));
    draft_restart(file->draft, 0, copy);
    cache_unuse(tree->cache, copy);
}

static bool content_is_busy(const struct file *file)
{
    return file->content &&
           (content_has_waiters(file->content) ||
            (content_is_filling(file->content) && file->node->version.size <= SMALL_FILE));
}

void file_use_draft(struct file *file, struct copy *copy, uint64_t size)
{
    static const struct draft_hooks hooks = {on_settled, on_failed, is_known};
    if (!file->draft)
        file->draft = draft_new(&file->tree->transfer, &hooks, file);
    draft_restart(file->draft, size, copy);
    file_close_content(file);
}

void file_make_local(struct file *file)
{
    file->local = true;
    if (file->node->entries)
        debt_open(file->tree, file->node);
    debts_record(file->tree);
}

int file_begin_draft(struct file *file, const struct caller *caller)
{
    struct node *node = file->node;
    int error = 0;
    file->drafters++;
    if (!file->draft && content_is_busy(file))
        content_hurry(file->content);
    while (!error && !file->draft && content_is_busy(file))
        error = transfer_wait(&file->tree->transfer, caller, true);
    file->drafters--;
    whole_keep_if_removed(file);
    if (error || file->draft)
        return error;

    struct copy *copy = node->copy;
    if (!node->entries && file->content && !content_remote(file->content))
        copy = content_copy(file->content); /* it was dropped with the name, but is still whole */
    else if (!copy_is_whole(copy))
        copy = NULL;
    if (!copy && node_owes_bytes(node))
        return -EIO;
    /* Somebody else may have moved it, and then writes that stayed here would be lost. */
    bool local = node->entries ? defers_bytes(file)
                               : node->removed &&
                                     (defers_bytes(file) || (copy && !file_writing_remote(node)));
    file_use_draft(file, copy, file_size(node));
    admit_empty(file);
    if (local && draft_copy_of(file->draft))
        file_make_local(file);
    return 0;
}

static void note_emptied(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    attr_take_own(tree, node, attr);
    node->version.size = 0;
    node->sizeless = false;
    file_forget_bytes(tree, node);
    attr_touch(tree, node);
    if (file_draft(node))
        admit_empty(node->file);
}

static void opened(struct errand *errand, const struct backend_reply *reply)
{
    struct open_errand *open = (struct open_errand *)errand;
    struct node *node = errand->node;
    const struct draft *draft = file_draft(node);
    open->reply = *reply;
    meter_note_trip(&errand->tree->transfer.meter, reply);
    if (reply->error == -ENOENT || reply->error == -ENOTDIR || reply->error == -EISDIR) {
        node_expire(errand->tree, node);
        errand->call.error = -ESTALE; /* which makes the kernel look the name up again */
    } else if (!reply->error && open->flags & O_TRUNC) {
        note_emptied(errand->tree, node, &reply->attr);
    } else if (!reply->error && !errand_is_overtaken(errand, node) &&
               (!draft || draft_is_settled(draft))) {
        attr_take(errand->tree, node, &reply->attr);
        errand->call.error = node->entries || node->removed ? 0 : -ESTALE;
    }
}

static int remote_flags(int flags)
{
    if ((flags & O_ACCMODE) == O_RDONLY && flags & O_TRUNC)
        flags |= O_RDWR;
    return flags & (O_ACCMODE | O_APPEND | O_TRUNC | O_CREAT | O_EXCL);
}

/* Makes the handle for an open that the server has granted, and takes over `remote`. */
static int finish_open(struct file *file, const struct caller *caller,
                       const struct open_errand *open, struct remote *remote,
                       struct opening *opening)
{
    struct node *node = file->node;
    bool reads = (open->flags & O_ACCMODE) != O_WRONLY;
    bool writes = (open->flags & O_ACCMODE) != O_RDONLY;
    bool blank = node->version.size == 0 && !node->sizeless;
    if (reads && !(blank && writes)) {
        supply_attach(file, remote, attr_is_news(node, &open->reply.attr) ? NULL : &open->reply);
        supply_request(file, caller);
    }
    struct handle *handle = file_add_handle(file, reads, writes, opening);
    if (!writes) {
        remote_release(remote);
        return 0;
    }
    handle->remotes[(open->flags & O_APPEND) != 0] = remote;
    file->hidden |= open->flags & O_CREAT;
    int error = blank ? file_begin_draft(file, caller) : 0;
    if (error)
        file_release(handle);
    return error;
}

int file_open_to_write(struct file *file, const struct caller *caller, int flags,
                       struct opening *opening)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    int error = tree->settings->read_only ? -EROFS : 0;
    if (!error && file->draft && flags & O_TRUNC)
        error = draft_drain(file->draft, caller, false);
    if (!error && !(flags & O_TRUNC) && !file_is_open(node))
        supply_resolve_doubt(tree, node);
    if (!error)
        error = fresh_links(tree, caller, node);
    if (!error)
        error = errand_wait_to_change(tree, caller, node);
    if (error)
        return error;

    struct open_errand *open = errand_new(tree, sizeof *open, node->entries, NULL, opened);
    open->flags = remote_flags(flags) & ~(O_CREAT | O_EXCL);
    if (flags & O_TRUNC)
        errand_changes(&open->errand, node);
    struct call *call = &open->errand.call;
    struct remote *remote = remote_open(call, open->errand.path, open->flags, 0, BACKEND_BULK);
    error = call_wait(call, caller, flags & O_TRUNC);
    if (error)
        remote_release(remote);
    else
        error = finish_open(file, caller, open, remote, opening);
    call_release(call);
    return error;
}

static void created(struct errand *errand, const struct backend_reply *reply)
{
    struct open_errand *open = (struct open_errand *)errand;
    open->reply = *reply;
    meter_note_trip(&errand->tree->transfer.meter, reply);
    /* Without O_EXCL the file may have been there, unknown to us. If it is empty, no matter. */
    bool is_new = open->flags & (O_EXCL | O_TRUNC) || reply->attr.size == 0;
    struct entry *entry = names_note_made(errand, reply, S_IFREG | open->mode, is_new);
    if (!entry)
        return;
    open->opened = entry->node;
    errand_keep(errand, entry->node);
    if (!S_ISREG(entry->node->mode))
        errand->call.error = -EEXIST;
    else if (is_new)
        note_emptied(errand->tree, entry->node, &reply->attr);
}

int tree_create(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name, int flags, uint32_t mode, struct view *view,
                struct opening *opening)
{
    TREE_LOCK(tree);
    int error = defers_name(tree, folder, name)
                    ? defer_create(tree, caller, folder, name, flags, mode, view, opening)
                    : -ENOBUFS;
    if (error != -ENOBUFS)
        return error;
    error = names_prepare(tree, caller, folder, name);
    if (error)
        return error;
    struct open_errand *open = errand_new(tree, sizeof *open, folder->entries, name, created);
    open->flags = remote_flags(flags) | O_CREAT;
    open->mode = mode & ALLPERMS;
    errand_changes(&open->errand, folder);
    struct call *call = &open->errand.call;
    struct remote *remote =
        remote_open(call, open->errand.path, open->flags, open->mode, BACKEND_BULK);
    error = call_wait(call, caller, true);
    if (error == -EINTR) /* it may yet be made, and the kernel takes the name for absent */
        kernel_drop_name(tree, folder, name);
    if (!error && !open->opened)
        error = -ESTALE;
    if (error) {
        remote_release(remote);
    } else {
        struct file *file = file_visit(tree, open->opened);
        error = finish_open(file, caller, open, remote, opening);
        if (!error)
            attr_give_out(tree, file->node, NULL, view);
        file_leave(file);
    }
    call_release(call);
    return error;
}

static int write_through(struct handle *handle, const struct caller *caller,
                         struct local_edit *edit)
{
    struct file *file = handle->node->file;
    /* fcntl can turn O_APPEND on and off, and a mapping is written in place whatever its flags. */
    int error = file_open_remote(handle, caller, edit->append);
    if (error && !(edit->append && error != -EINTR && handle->remotes[0]))
        return error;
    if (edit->append)
        edit->offset = draft_size(file->draft);
    error = draft_write(file->draft, caller, handle->remotes[edit->append && !error], edit->offset,
                        edit->data, edit->length);
    if (!error)
        attr_touch(file->tree, file->node);
    return error;
}

int tree_write(struct tree *tree, const struct caller *caller, struct handle *handle,
               uint64_t offset, const void *data, size_t length, bool append)
{
    TREE_LOCK(tree);
    struct node *node = handle->node;
    int error = handle->writes ? file_begin_draft(node->file, caller) : -EBADF;
    if (error)
        return error;
    file_note_opened(handle);
    node->unsynced = true;
    struct local_edit edit = {offset, data, length, append};
    error = node->file->local ? defer_edit(node->file, caller, &edit) : -ENOBUFS;
    if (error == -ENOBUFS)
        error = write_through(handle, caller, &edit);
    if (edit.offset != offset) /* the kernel's idea of the end was old */
        file_drop_pages(tree, node);
    return !error && tree->settings->sync_writes ? file_flush(handle, caller, false) : error;
}

static int copy_on_server(struct handle *from, uint64_t from_offset, struct handle *to,
                          uint64_t to_offset, uint64_t length, const struct caller *caller)
{
    struct file *target = to->node->file;
    struct tree *tree = target->tree;
    auto_remote goal = remote_share(to->remotes[0]);
    int error = file_begin_draft(target, caller);
    if (!error)
        error = errand_wait_for_way(tree, caller, from->node);
    if (error)
        return error == -ESTALE ? -ENOTSUP : error;
    struct errand *errand = errand_new(tree, sizeof *errand, from->node->entries, NULL, NULL);
    struct remote *source = remote_open(&errand->call, errand->path, O_RDONLY, 0, BACKEND_BULK);
    error = call_wait(&errand->call, caller, false);
    if (error != -EINTR && (error || attr_is_news(from->node, &errand->call.attr)))
        error = -ENOTSUP;
    call_release(&errand->call);
    if (!error)
        error = draft_copy(target->draft, caller, source, from_offset, goal, to_offset, length);
    remote_release(source);
    return error;
}

int tree_copy(struct tree *tree, const struct caller *caller, struct handle *from,
              uint64_t from_offset, struct handle *to, uint64_t to_offset, size_t length,
              size_t *copied)
{
    TREE_LOCK(tree);
    const struct node *source = from->node;
    uint64_t size = source->version.size;
    /* A small file is on its way here anyway, and written back it leaves its twin cached too. */
    if (!transfer_backend_state(&tree->transfer).can_copy || !to->remotes[0] || from->stale ||
        source->sizeless || file_has_writers(source) || node_owes_bytes(source) ||
        size <= SMALL_FILE)
        return -ENOTSUP;
    uint64_t count = from_offset < size ? MIN(MIN(length, size - from_offset), MOST_COPIED) : 0;
    int error = count ? copy_on_server(from, from_offset, to, to_offset, count, caller) : 0;
    if (error)
        return error;
    if (count)
        attr_touch(tree, to->node);
    *copied = count;
    return 0;
}
