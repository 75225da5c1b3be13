/* What landlordctl has a tree do: pin, unpin, fetch, evict, refresh, discard and sync. */
#include "fs/tree/admin.h"

#include "fs/tree/file.h"
#include "fs/tree/fresh.h"
#include "fs/tree/gather.h"
#include "fs/tree/keeper.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/defer.h"
#include "fs/tree/writeback/sender.h"

#include <string.h>

static const char *const verbs[] = {
    [TREE_PIN] = "pin",     [TREE_UNPIN] = "unpin",     [TREE_FETCH] = "fetch",
    [TREE_EVICT] = "evict", [TREE_REFRESH] = "refresh", [TREE_DISCARD] = "discard",
};

static void count_done(struct tree_progress *progress, const struct node *node)
{
    progress->files_total = ++progress->files_done;
    progress->bytes_total = progress->bytes_done += node->version.size;
}

static void count_pinned(struct tree *tree, struct node *node, void *progress)
{
    (void)tree;
    if (node->copy && node->copy->pinned)
        count_done(progress, node);
}

static void evict(struct tree *tree, struct node *node, void *context)
{
    struct tree_progress *progress = context;
    if (!node->copy)
        return;
    if (node->copy->pinned || node->copy->holds > 0 || file_is_open(node)) {
        progress->files_skipped++;
        return;
    }
    count_done(progress, node);
    file_forget_bytes(tree, node);
}

static void discard(struct tree *tree, struct node *node, void *context)
{
    struct tree_progress *progress = context;
    if (!node_owes_bytes(node))
        return;
    uint64_t size = node->version.size;
    if (!trouble_discard(tree, node->debt)) {
        progress->files_skipped++;
        return;
    }
    progress->files_total = ++progress->files_done;
    progress->bytes_total = progress->bytes_done += size;
}

static void forget_absent(struct tree *tree, struct node *folder)
{
    if (!folder->dir->absent)
        return;
    GHashTableIter names;
    g_hash_table_iter_init(&names, folder->dir->absent);
    for (void *name; g_hash_table_iter_next(&names, &name, NULL);)
        kernel_drop_name(tree, folder, name);
    g_hash_table_remove_all(folder->dir->absent);
}

static void refresh(struct tree *tree, struct node *node, void *progress)
{
    node_expire(tree, node);
    node_mark_changed(tree, node);
    if (S_ISDIR(node->mode)) {
        /* Its name stays with the kernel: dropping it would cut off whoever works in it. */
        forget_absent(tree, node);
        return;
    }
    for (struct entry *entry = node->entries; entry && node->lookups > 0; entry = entry->next)
        kernel_drop_name(tree, entry->parent, entry->name);
    if (!S_ISREG(node->mode) || file_draft(node) || node->debt)
        return;
    if (node->copy)
        count_done(progress, node);
    /* Readers keep their bytes until it is known whether the file has become another. */
    if (file_is_open(node) &&
        (node->copy || (node->file->content && content_has_waiters(node->file->content)))) {
        supply_doubt(node);
    } else {
        file_forget_bytes(tree, node);
        file_drop_pages(tree, node);
    }
}

/* A name that was absent a moment ago may be just what the user wants to see. */
static void doubt_path(struct tree *tree, const char *path)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    struct node *folder = tree->root;
    for (char **name = names; *name && S_ISDIR(folder->mode); name++) {
        struct entry *entry = entry_find(folder, *name);
        if (!entry) {
            folder->dir->listed_at = 0;
            forget_absent(tree, folder);
            return;
        }
        folder = entry->node;
    }
}

/* Copies are not given up for a server that cannot replace them. */
static int probe_server(struct tree *tree, const struct caller *caller)
{
    struct errand *errand = errand_new(tree, sizeof *errand, tree->root->entries, NULL, NULL);
    SUBMIT(&errand->call, lstat, errand->path);
    return call_finish(&errand->call, caller, false);
}

static void wait_for_kernel(struct tree *tree)
{
    const struct kernel_cache *kernel = tree->kernel;
    if (!kernel)
        return;
    tree->kernel_waits++;
    WITHOUT_LOCK(&tree->transfer.lock)
        kernel->wait(kernel->context);
    tree->kernel_waits--;
    pthread_cond_broadcast(&tree->transfer.progress);
}

static int act_on(struct tree *tree, const struct caller *caller, enum tree_action action,
                  const GPtrArray *tops, struct tree_watcher watcher, struct problem *problem)
{
    if (action == TREE_PIN || action == TREE_FETCH)
        return gather(tree, caller, tops, action == TREE_PIN, watcher, problem);

    if (action == TREE_DISCARD && sender_wait_for_retries(tree, caller) != 0)
        return problem_set(problem, -EINTR, "interrupted; nothing was discarded");

    struct tree_progress progress = {0};
    for (unsigned i = 0; i < tops->len; i++) {
        struct node *top = tops->pdata[i];
        if (!top->entries)
            continue;
        if (action == TREE_UNPIN) {
            node_walk(tree, top, count_pinned, &progress);
            rules_set_pin(tree, top, false);
        } else if (action == TREE_DISCARD) {
            node_walk(tree, top, discard, &progress);
            debts_record(tree);
        } else {
            node_walk(tree, top, action == TREE_EVICT ? evict : refresh, &progress);
        }
    }
    int error = 0;
    if (action == TREE_DISCARD) {
        wait_for_kernel(tree);
        if ((error = debts_secure(tree)))
            problem_set(problem, error, "cannot write the journal: %s; check the cache's disk",
                        strerror(-error));
    } else if (action == TREE_REFRESH) {
        wait_for_kernel(tree);
        error = gather_pinned(tree, caller, problem);
    }
    if (watcher.report) {
        WITHOUT_LOCK(&tree->transfer.lock)
            watcher.report(watcher.context, &progress);
    }
    return error;
}

static int resolve_and_act(struct tree *tree, const struct caller *caller, enum tree_action action,
                           const char *const *paths, struct tree_watcher watcher,
                           struct problem *problem)
{
    TREE_LOCK(tree);
    int error = action == TREE_REFRESH ? probe_server(tree, caller) : 0;
    if (error)
        return gather_explain(problem, error, verbs[action], paths[0]);
    g_autoptr(GPtrArray) tops = g_ptr_array_new();
    for (; *paths && !error; paths++) {
        if (action == TREE_REFRESH)
            doubt_path(tree, *paths);
        struct node *node;
        error = fresh_resolve(tree, caller, *paths, &node);
        if (error)
            gather_explain(problem, error, verbs[action], *paths);
        else
            g_ptr_array_add(tops, node);
    }
    if (!error)
        error = act_on(tree, caller, action, tops, watcher, problem);
    for (unsigned i = 0; i < tops->len; i++)
        node_unref(tree, tops->pdata[i]);
    return error;
}

int tree_act(struct tree *tree, const struct caller *caller, enum tree_action action,
             const char *const *paths, struct tree_watcher watcher, struct problem *problem)
{
    int error = resolve_and_act(tree, caller, action, paths, watcher, problem);
    folder_sweep(cache_folder(tree->cache));
    int save_error = keeper_save(tree->keeper);
    if (!error && save_error &&
        (action == TREE_PIN || action == TREE_UNPIN || action == TREE_FETCH))
        return problem_set(problem, save_error,
                           "cannot save the cache's index: %s; check the cache's disk",
                           strerror(-save_error));
    return error;
}

static int sync_file(struct file *file, const struct caller *caller, struct problem *problem)
{
    int error = file->local ? defer_seal(file, caller, true) : 0;
    if (!error && file->draft)
        error = draft_drain(file->draft, caller, false);
    /* What else is owed for the file waits until we know what the writes made of it. */
    if (!error && file->node->debt && file->draft && !file->local && !draft_is_settled(file->draft))
        error = file_settle(file->tree, caller, file->node);
    for (GList *link = file->handles.head; link && !error; link = link->next) {
        const struct handle *handle = link->data;
        for (size_t i = 0; i < G_N_ELEMENTS(handle->remotes) && !error; i++)
            error = handle->remotes[i] ? handle->remotes[i]->error : 0;
    }
    if (!error)
        return 0;
    g_autofree char *path = node_path(file->node);
    return problem_set(problem, error, "writes to %s failed: %s; write the file again",
                       path ? path : "a removed file", strerror(-error));
}

int tree_sync(struct tree *tree, const struct caller *caller, struct tree_watcher watcher,
              struct problem *problem)
{
    TREE_LOCK(tree);
    g_autoptr(GPtrArray) files = g_ptr_array_new();
    for (GList *link = tree->files.head; link; link = link->next) {
        const struct file *file = link->data;
        if (file->draft)
            g_ptr_array_add(files, file_visit(tree, file->node));
    }
    int error = 0;
    for (unsigned i = 0; i < files->len; i++) {
        if (!error)
            error = sync_file(files->pdata[i], caller, problem);
        file_leave(files->pdata[i]);
    }
    if (!error)
        error = sender_sync(tree, caller, watcher, problem);
    wait_for_kernel(tree); /* for the names of conflicts */
    return error;
}
