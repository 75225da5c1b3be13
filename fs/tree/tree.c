#include "fs/tree/tree.h"

#include "base/clock.h"
#include "base/log.h"
#include "fs/tree/file.h"
#include "fs/tree/fresh.h"
#include "fs/tree/keeper.h"
#include "fs/tree/listing.h"
#include "fs/tree/persist.h"
#include "fs/tree/prefetch.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/sender.h"

#include <unistd.h>

/* At the end, how long replies that nothing depends on, such as to closes, are waited for. */
#define FAREWELL_SECONDS 2.0

static void lose_copy(void *context, void *owner)
{
    struct node *node = owner;
    node->copy = NULL;
    node_mark_unsaved(context, node);
}

int tree_new(const struct tree_settings *settings, struct backend *backend, struct tree **tree,
             struct problem *problem)
{
    g_autofree struct tree *made = g_new0(struct tree, 1);
    int error = cache_open(&settings->cache, lose_copy, made, &made->cache, problem);
    if (error)
        return error;
    transfer_init(&made->transfer, backend);
    made->transfer.cache = made->cache;
    made->settings = settings;
    made->local_uid = getuid();
    made->local_gid = getgid();
    made->rules = rules_new(settings->rules, settings->rule_count);
    made->prefetch = prefetch_new();
    made->keeper = keeper_new(made);
    made->nodes = g_hash_table_new(g_int64_hash, g_int64_equal);
    made->superseded = g_hash_table_new(NULL, NULL);
    made->pins = g_hash_table_new(NULL, NULL);
    made->unsaved = g_ptr_array_new();
    made->backlog = backlog_new(made);
    *tree = g_steal_pointer(&made);
    return 0;
}

static void *load(void *tree)
{
    persist_load(tree);
    return NULL;
}

int tree_start(struct tree *tree, struct problem *problem)
{
    struct backend *backend = tree->transfer.backend;
    pthread_t loader =
        thread_start("loader", load, tree); /* a large index takes as long as a login */
    int error = backend->ops->start(backend, problem);
    pthread_join(loader, NULL);
    if (error &&
        (!backend_is_outage(error) || (tree->entry_count == 0 && !tree->root->dir->complete)))
        return error;
    if (error)
        log_warning("%s. Until it answers, only what is cached is served", problem->text);
    if (transfer_backend_state(&tree->transfer).link == BACKEND_LINK_UP) {
        TREE_LOCK(tree);
        fresh_node(tree, NULL, tree->root);
    }
    keeper_start(tree->keeper);
    sender_start(tree);
    return 0;
}

struct node *tree_root(struct tree *tree)
{
    return tree->root;
}

void tree_set_kernel(struct tree *tree, const struct kernel_cache *kernel)
{
    /* They have answered reads, for which libfuse gives each a pipe that must not outlive it. */
    if (!kernel)
        workers_retire(tree->transfer.workers);
    TREE_LOCK(tree);
    tree->kernel = kernel;
    while (tree->kernel_waits > 0)
        transfer_wait(&tree->transfer, NULL, false);
}

void tree_unmounted(struct tree *tree)
{
    folder_announce_end(cache_folder(tree->cache));
}

static void finish_work(struct tree *tree)
{
    struct transfer *transfer = &tree->transfer;
    TREE_LOCK(tree);
    listing_close_all(tree);
    file_close_all(tree);
    sender_finish(tree);
    double until = clock_now() + FAREWELL_SECONDS;
    while (transfer->unfinished > 0 && clock_now() < until &&
           transfer_backend_state(transfer).link == BACKEND_LINK_UP)
        lock_wait_for(&transfer->progress, &transfer->lock, until - clock_now());
    transfer->backend->ops->stop(transfer->backend);
    sender_stop(tree);
    while (transfer->unfinished > 0)
        transfer_wait(transfer, NULL, false);
    prefetch_free(tree);
}

void tree_free(struct tree *tree)
{
    if (!tree)
        return;
    {
        TREE_LOCK(tree);
        tree->ending = true;
    }
    keeper_stop(tree->keeper);
    finish_work(tree);
    keeper_save(tree->keeper);
    keeper_free(tree->keeper);

    backlog_free(tree);
    cache_free(tree->cache);
    transfer_destroy(&tree->transfer);
    node_free_all(tree);
    index_batch_free(tree->batch);
    g_ptr_array_unref(tree->unsaved);
    g_hash_table_unref(tree->pins);
    rules_free(tree->rules);
    g_free(tree);
}
