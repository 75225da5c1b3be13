/* Writes that are made in the copy first. */
#include "fs/tree/writeback/defer.h"

#include "fs/tree/fresh.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/sender.h"

#include <fcntl.h>

static bool goes_through(const struct file *file)
{
    return (file->draft && !file->local) || file_writing_remote(file->node);
}

bool defers_bytes(const struct file *file)
{
    const struct node *node = file->node;
    return !goes_through(file) && !node->sizeless &&
           (file->local || file->tree->settings->writeback || node_owes_bytes(node) ||
            !node_is_on_server(node));
}

static int wait_for_turn(struct file *file, const struct caller *caller)
{
    while (file->spilling || (file->draft && draft_is_busy(file->draft))) {
        int error = transfer_wait(&file->tree->transfer, caller, true);
        if (error)
            return error;
    }
    return 0;
}

static int seal(struct file *file, bool send)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    struct copy *copy = draft_copy_of(file->draft);
    bool wanted = node->debt && (node->entries || (node->links > 0 && node->debt->places->len > 0));
    if (!draft_is_settled(file->draft)) {
        if (!copy)
            return -EIO;
        draft_seal(file->draft);
        if (wanted) {
            debt_owe_bytes(tree, node->debt, copy, &file->edits);
            node->debt->bytes.sendable = false;
            node->doubted_since = -1;
            node->ask_access = false;
            supply_estimate(tree, node);
        }
        edits_clear(&file->edits);
    }
    if (node->debt)
        node->debt->bytes.sendable |= send;
    debts_record(tree);
    return 0;
}

int defer_seal(struct file *file, const struct caller *caller, bool send)
{
    int error = wait_for_turn(file, caller);
    return error || !file->local ? error : seal(file, send);
}

int defer_flush(struct file *file, const struct caller *caller, bool sync)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    int error = defer_seal(file, caller, sync || !tree->settings->writeback);
    if (error)
        return error;
    if (sync && node_owes_bytes(node))
        debt_want_fsync(tree, node->debt);
    error = sync ? debts_secure(tree) : debts_commit(tree);
    if (!error && !tree->settings->writeback && node->entries)
        error = sender_wait_for(tree, caller, node, false);
    return error;
}

void defer_end(struct file *file)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    file->local = false;
    edits_clear(&file->edits);
    if (!node->debt)
        return;
    node->debt->bytes.sendable = true;
    /* A new file whose copy failed before it was ever closed: its writer has been told. */
    while (!node_owes_bytes(node) && !node_is_on_server(node) && !node->debt->intent.kind &&
           node->entries) {
        kernel_drop_name(tree, node->entries->parent, node->entries->name);
        entry_remove(tree, node->entries);
        node->debt->attrs = 0;
    }
    if (!node_owes_bytes(node))
        debt_touch(tree, node->debt);
    debts_record(tree);
}

/* The file has outgrown the cache: sends what there is, so that the rest can be written through. */
static int spill(struct file *file, const struct caller *caller)
{
    struct tree *tree = file->tree;
    if (!file->node->entries)
        return -ENOSPC;
    int error = file->local ? seal(file, true) : 0;
    file->spilling = true;
    if (!error)
        error = sender_wait_for(tree, caller, file->node, false);
    file->spilling = false;
    pthread_cond_broadcast(&tree->transfer.progress);
    if (error)
        return backend_is_outage(error) || !file->node->entries ? -ENOSPC : error;
    file->local = false;
    if (file->node->debt)
        debt_touch(tree, file->node->debt);
    debts_record(tree);
    return -ENOBUFS;
}

/* Returns 0 if it is worth trying again. */
static int wait_for_room(struct file *file, const struct caller *caller, uint64_t size)
{
    struct cache *cache = file->tree->cache;
    bool could_fit = cache_charge(size) + cache_get_status(cache).pinned <= cache_limit(cache);
    int error = could_fit ? sender_wait_for_room(file->tree, caller) : -ENOBUFS;
    if (error != -ENOBUFS)
        return error;
    return spill(file, caller);
}

/* The journal's checksums must not be taken for those of a copy that is being written over. */
static int announce_overwrite(struct file *file, const struct local_edit *edit, bool *waited)
{
    struct debt *debt = file->node->debt;
    const struct copy *copy = draft_copy_of(file->draft);
    *waited = false;
    if (!copy || !debt || edit->append || copy->holds == 0)
        return 0;
    if (debt->bytes.copy == copy) {
        if (debt->bytes.edited || edit->offset >= debt->bytes.size)
            return 0;
        debt->bytes.edited = true;
        debt_touch(file->tree, debt);
    } else if (!g_ptr_array_find(file->tree->backlog->retired, copy, NULL)) {
        return 0;
    }
    *waited = true;
    file->spilling = true; /* which keeps other writers waiting too */
    int error = debts_secure(file->tree);
    file->spilling = false;
    pthread_cond_broadcast(&file->tree->transfer.progress);
    return error;
}

static void note_edit(struct file *file, const struct local_edit *edit, uint64_t size_before)
{
    struct node *node = file->node;
    if (edit->data)
        edits_add(&file->edits, edit->offset, edit->offset + edit->length);
    else if (edit->offset < size_before || edit->offset == 0)
        edits_cut(&file->edits, edit->offset);
    /* The version that is owed has lost its end, so it waits for the one that replaces it. */
    struct owed_bytes *owed = node->debt ? &node->debt->bytes : NULL;
    if (owed && owed->copy && owed->copy->size < owed->size)
        owed->sendable = false;
    attr_touch(file->tree, node);
}

int defer_edit(struct file *file, const struct caller *caller, struct local_edit *edit)
{
    for (;;) {
        bool waited = false;
        int error = wait_for_turn(file, caller);
        if (!error && !file->local)
            return -ENOBUFS;
        if (!error)
            error = announce_overwrite(file, edit, &waited);
        if (error)
            return error;
        if (waited)
            continue;
        uint64_t size_before = draft_size(file->draft);
        error = draft_edit(file->draft, edit);
        if (error != -ENOBUFS) {
            note_edit(file, edit, error ? 0 : size_before);
            return error;
        }
        error = wait_for_room(file, caller, edit->offset + edit->length);
        if (error)
            return error;
    }
}

/*
 * Starts the file again from nothing, in a new copy: the journal keeps the old one until the new is
 * closed, so a crash in between leaves a whole version. The file must have a writer.
 */
static int start_over(struct file *file, const struct caller *caller)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    for (;;) {
        int error = wait_for_turn(file, caller);
        if (error || !defers_bytes(file))
            return error ? error : -ENOBUFS;
        const struct copy *copy = file->local ? draft_copy_of(file->draft) : NULL;
        if (copy && copy->holds == 0)
            return defer_edit(file, caller, &(struct local_edit){0});
        if (cache_may_admit(tree->cache, 0, 0, CLAIM_REQUESTED))
            break;
        if ((error = wait_for_room(file, caller, 0)))
            return error;
    }
    file_forget_bytes(tree, node);
    remote_release(g_steal_pointer(&file->reader));
    struct copy *copy = cache_admit(tree->cache, supply_key(node), 0, 0, CLAIM_REQUESTED, node);
    if (!copy)
        return -ENOSPC;
    node->copy = copy;
    cache_complete(tree->cache, copy);
    cache_pin(tree->cache, copy, rules_pin(tree, node));
    file_use_draft(file, copy, 0);
    file_make_local(file);
    cache_unuse(tree->cache, copy);
    if (!node->entries)
        cache_drop(tree->cache, copy);
    return defer_edit(file, caller, &(struct local_edit){0});
}

/* Only the server knows who may write. Where the mode says that we may not, it is asked. */
static int check_access(const struct file *file)
{
    const struct tree *tree = file->tree;
    const struct node *node = file->node;
    bool foreign =
        !node->debt && tree->knows_own_uid && tree->own_uid != 0 && tree->own_uid != node->uid;
    if (node->mode & ((foreign ? 0 : S_IWUSR) | S_IWGRP | S_IWOTH))
        return 0;
    if (!node->debt)
        return -ENOBUFS;
    return (tree->knows_own_uid ? tree->own_uid : node->uid) == 0 ? 0 : -EACCES;
}

static int add_writer(struct file *file, const struct caller *caller, int flags,
                      struct opening *opening)
{
    struct handle *handle = file_add_handle(file, (flags & O_ACCMODE) != O_WRONLY, true, opening);
    int error = flags & O_TRUNC ? start_over(file, caller) : 0;
    if (error) {
        file_release_own(handle);
        return error;
    }
    if (flags & O_TRUNC) {
        handle->pages = file->node->pages;
        opening->keep_pages = false;
    } else if (!file->draft && copy_is_whole(file->node->copy)) {
        supply_content(file); /* which keeps the copy from being evicted before the first write */
    }
    return 0;
}

int defer_open(struct file *file, const struct caller *caller, int flags, struct opening *opening)
{
    struct node *node = file->node;
    if (!node->entries)
        return -ESTALE;
    /* Without a copy, its writes go straight to one of its names on the server. */
    int error =
        flags & O_TRUNC || copy_is_whole(node->copy) ? 0 : fresh_links(file->tree, caller, node);
    if (!error)
        error = check_access(file);
    if (!error && (flags & O_ACCMODE) == O_RDWR && !(flags & O_TRUNC)) {
        error = file_make_ready(file, caller);
        if (!error && !node->entries)
            error = -ESTALE;
        if (!error)
            supply_request(file, caller);
    }
    return error ? error : add_writer(file, caller, flags, opening);
}

int defer_create(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, int flags, uint32_t mode, struct view *view,
                 struct opening *opening)
{
    int error = 0;
    while (!error && !cache_may_admit(tree->cache, 0, 0, CLAIM_REQUESTED))
        error = sender_wait_for_room(tree, caller);
    if (error == -ENOBUFS && (error = sender_wait_for_name(tree, caller, folder, name)) == 0)
        return -ENOBUFS;
    struct node *node;
    if (!error)
        error = defer_new_node(tree, folder, name, S_IFREG | (mode & ALLPERMS), &node);
    if (error)
        return error;

    struct file *file = file_visit(tree, node);
    error = add_writer(file, caller, flags | O_TRUNC, opening);
    if (error)
        defer_end(file);
    else
        attr_give_out(tree, node, NULL, view);
    file_leave(file);
    node_unref(tree, node);
    return error;
}

int defer_resize(struct file *file, const struct caller *caller, uint64_t size, bool by_name)
{
    if (!file->local && !file->node->entries && !file->node->removed)
        return -ENOBUFS;
    int error = file_has_writers(file->node) ? 0 : check_access(file);
    if (error)
        return error;
    struct opening opening;
    struct handle *own = file_add_handle(file, false, true, &opening);
    if (size == 0)
        error = start_over(file, caller);
    else if (!(error = file_begin_draft(file, caller)))
        error = defer_edit(file, caller, &(struct local_edit){.offset = size});
    if (!error && by_name)
        error = defer_flush(file, caller, false);
    file_release_own(own);
    return error;
}
