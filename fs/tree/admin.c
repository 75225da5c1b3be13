/* Reports on a tree, and changes to its settings. */
#include "fs/tree/admin.h"

#include "fs/tree/file.h"
#include "fs/tree/fresh.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/sender.h"

#include <math.h>

void tree_get_status(struct tree *tree, struct tree_status *status)
{
    uint64_t index_bytes = index_size(cache_index(tree->cache));
    TREE_LOCK(tree);
    const struct transfer *transfer = &tree->transfer;
    struct cache_status cache = cache_get_status(tree->cache);
    *status = (struct tree_status){
        .cost = tree->settings->cost,
        .backend = transfer_backend_state(transfer),
        .latency = transfer->meter.latency,
        .bandwidth =
            meter_knows_bandwidth(&transfer->meter) ? meter_bandwidth(&transfer->meter) : 0,
        .cache_size = cache.budget,
        .cache_used = cache.used,
        .cache_pinned = cache.pinned,
        .index_size = index_bytes,
        .copies = cache.copies,
        .entries = tree->entry_count,
        .hits = tree->hits,
        .misses = tree->misses,
        .evictions = cache.evictions,
        .bytes_fetched = transfer->bytes_fetched,
        .bytes_uploaded = transfer->bytes_uploaded,
        .bytes_prefetched = transfer->bytes_prefetched,
        .bytes_wasted = cache.bytes_wasted,
        .seconds_waited = transfer->seconds_waited,
        .seconds_saved = tree->seconds_saved,
    };
    sender_get_status(tree, status);
    policy_name(&cache.chosen, status->policy);
    policy_name(&cache.following, status->following);
}

static enum tree_file_state state_of(const struct node *node)
{
    const struct draft *draft = file_draft(node);
    if (draft && !draft_is_settled(draft))
        return TREE_FILE_WRITING;
    if (node->debt && debt_owes(node->debt))
        return TREE_FILE_UNSENT;
    if (copy_is_whole(node->copy))
        return node->copy->guessed_at != 0 ? TREE_FILE_PREFETCHED : TREE_FILE_CACHED;
    if (node->copy)
        return TREE_FILE_FETCHING;
    return file_is_open(node) ? TREE_FILE_STREAMING : TREE_FILE_REMOTE;
}

static bool is_there_offline(const struct node *node)
{
    if (S_ISDIR(node->mode))
        return node->dir->complete;
    return S_ISLNK(node->mode) ? node->link->target != NULL : copy_is_whole(node->copy);
}

static void add_row(const struct tree *tree, GArray *files, const struct entry *entry)
{
    const struct node *node = entry->node;
    const struct copy *copy = node->copy;
    struct tree_file file = {
        .path = entry_path(entry),
        .mode = node->mode,
        .state = state_of(node),
        .pinned = rules_pin(tree, node),
        .offline = is_there_offline(node),
        .size = file_size(node),
        .present = copy ? copy->present : 0,
        .seconds = node->seconds > 0 ? node->seconds : NAN,
        .cost = copy ? copy->cost : NAN,
        .credit = copy ? cache_credit(tree->cache, copy) : NAN,
    };
    g_array_append_val(files, file);
}

static void clear_row(void *row)
{
    g_free(((struct tree_file *)row)->path);
}

static GArray *rows_new(void)
{
    GArray *files = g_array_new(FALSE, FALSE, sizeof(struct tree_file));
    g_array_set_clear_func(files, clear_row);
    return files;
}

int tree_describe(struct tree *tree, const struct caller *caller, const char *path, GArray **files)
{
    TREE_LOCK(tree);
    struct node *node;
    int error = fresh_resolve(tree, caller, path, &node);
    if (error)
        return error;
    if (S_ISDIR(node->mode))
        error = fresh_list(tree, caller, node);
    if (backend_is_outage(error)) /* what is known of it is what would be there offline */
        error = 0;
    if (!error) {
        *files = rows_new();
        const GPtrArray *entries = S_ISDIR(node->mode) ? dir_sorted(node) : NULL;
        for (unsigned i = 0; entries && i < entries->len; i++)
            add_row(tree, *files, entries->pdata[i]);
        if (!entries)
            add_row(tree, *files, node->entries);
    }
    node_unref(tree, node);
    return error;
}

GArray *tree_transfers(struct tree *tree)
{
    TREE_LOCK(tree);
    GArray *files = rows_new();
    for (GList *link = tree->files.head; link; link = link->next) {
        const struct node *node = ((struct file *)link->data)->node;
        enum tree_file_state state = state_of(node);
        if (node->entries && (state == TREE_FILE_FETCHING || state == TREE_FILE_STREAMING ||
                              state == TREE_FILE_WRITING))
            add_row(tree, files, node->entries);
    }
    return files;
}

static int reconfigure_cache(struct tree *tree, const struct policy_choice *policy,
                             const struct budget_choice *budget, struct cache_status *status,
                             struct problem *problem)
{
    TREE_LOCK(tree);
    int error = budget ? cache_set_budget(tree->cache, budget, problem) : 0;
    if (error)
        return error;
    if (policy)
        cache_set_policy(tree->cache, policy);
    *status = cache_get_status(tree->cache);
    return 0;
}

int tree_reconfigure(struct tree *tree, const struct policy_choice *policy,
                     const struct budget_choice *budget, struct problem *problem)
{
    struct cache_status status;
    int error = reconfigure_cache(tree, policy, budget, &status, problem);
    if (error)
        return error;
    ledger_configure(cache_ledger(tree->cache), status.budget, &status.chosen);
    folder_sweep(cache_folder(tree->cache));
    return 0;
}

GArray *tree_compare(struct tree *tree, bool all_sizes)
{
    return ledger_report(cache_ledger(tree->cache), all_sizes);
}
