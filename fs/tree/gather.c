#include "fs/tree/gather.h"

#include "base/clock.h"
#include "base/units.h"
#include "fs/tree/file.h"
#include "fs/tree/fresh.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/debt.h"

#include <string.h>

/* Listings, or files, that are under way at once. */
#define AT_ONCE 64
#define REPORT_SECONDS 0.1
/* A file that changes under this many fetches in a row is given up. */
#define MOST_TRIES 3

struct gathering {
    struct tree *tree;
    const struct caller *caller;
    bool pinned_only;
    struct tree_watcher watcher;
    struct tree_progress progress;
    double reported_at;

    GHashTable *seen; /* every node in the three below, each with a reference */
    GPtrArray *folders, *files, *links;
    GPtrArray *held; /* copies that are done, so that later ones do not push them out */

    int error;
    struct problem *problem;
};

int gather_explain(struct problem *problem, int error, const char *verb, const char *path)
{
    const char *why = strerror(-error);
    if (backend_is_outage(error))
        why =
            "the server cannot be reached; try again when `landlordctl status` shows it connected";
    else if (error == -ENOSPC)
        why = "the cache has no room; raise cache_size, or unpin or close other files";
    else if (error == -ENOENT || error == -ENOTDIR)
        why = "the server has no such file; check the path";
    else if (error == -ESTALE)
        why = "it keeps changing on the server; try again later";
    return problem_set(problem, error, "cannot %s %s: %s", verb, path && *path ? path : ".", why);
}

/* Notes a failure. Returns it if there is no point in going on, else 0. */
static int note_failure(struct gathering *job, int error, const char *verb, const struct node *node)
{
    if (!error || (!node->entries && error != -EINTR))
        return 0;
    bool fatal = error == -EINTR || backend_is_outage(error) || error == -EKEYREJECTED;
    if (!job->error || fatal) {
        g_autofree char *path = node_path(node);
        job->error = gather_explain(job->problem, error, verb, path);
    }
    return fatal ? error : 0;
}

static void report(struct gathering *job, uint64_t partial, bool always)
{
    if (!job->watcher.report || (!always && clock_now() - job->reported_at < REPORT_SECONDS))
        return;
    job->reported_at = clock_now();
    struct tree_progress progress = job->progress;
    progress.bytes_done += partial;
    WITHOUT_LOCK(&job->tree->transfer.lock)
        job->watcher.report(job->watcher.context, &progress);
}

static void add(struct gathering *job, struct node *node)
{
    const struct tree *tree = job->tree;
    if (job->pinned_only && !rules_pin(tree, node) &&
        !(S_ISDIR(node->mode) && rules_may_pin_below(tree, node)))
        return;
    if (!g_hash_table_add(job->seen, node))
        return;
    node_ref(node);
    if (S_ISDIR(node->mode)) {
        g_ptr_array_add(job->folders, node);
    } else if (S_ISLNK(node->mode)) {
        g_ptr_array_add(job->links, node);
    } else if (S_ISREG(node->mode)) {
        g_ptr_array_add(job->files, node);
        job->progress.files_total++;
        job->progress.bytes_total += node->version.size;
    }
}

static int list_folders(struct gathering *job)
{
    unsigned started = 0;
    for (unsigned done = 0; done < job->folders->len; done++) {
        for (; started < MIN(job->folders->len, done + AT_ONCE); started++)
            fresh_start_list(job->tree, job->folders->pdata[started], BACKEND_BULK);
        struct node *folder = job->folders->pdata[done];
        int error = note_failure(job, fresh_list(job->tree, job->caller, folder), "list", folder);
        if (error)
            return error;
        const GPtrArray *entries = dir_sorted(folder);
        for (unsigned i = 0; i < entries->len; i++)
            add(job, ((struct entry *)entries->pdata[i])->node);
        report(job, 0, false);
    }
    return 0;
}

static int read_links(struct gathering *job)
{
    int error = 0;
    unsigned started = 0;
    for (unsigned done = 0; done < job->links->len && !error; done++) {
        struct node *link = job->links->pdata[done];
        for (; started < MIN(job->links->len, done + AT_ONCE); started++) {
            if (!((struct node *)job->links->pdata[started])->link->target)
                fresh_start_target(job->tree, job->links->pdata[started]);
        }
        if (link->link->read_at == 0)
            error = note_failure(job, fresh_target(job->tree, job->caller, link), "read", link);
    }
    return error;
}

static int check_fit(const struct gathering *job, bool pin)
{
    struct cache *cache = job->tree->cache;
    uint64_t needed = 0;
    for (unsigned i = 0; i < job->files->len; i++) {
        const struct node *node = job->files->pdata[i];
        if (!(node->copy && (node->copy->pinned || node->copy->holds)) &&
            !rules_exclude(job->tree, node))
            needed = MIN(needed + cache_charge(node->version.size), INT64_MAX);
    }
    uint64_t pinned = cache_get_status(cache).kept;
    uint64_t room = cache_limit(cache) - MIN(pinned, cache_limit(cache));
    if (needed <= room)
        return 0;
    return problem_set(
        job->problem, -ENOSPC,
        "cannot %s %s: the cache has room for %s beside what is pinned or unsent; raise "
        "cache_size, or unpin something",
        pin ? "pin" : "fetch", units_size(needed).text, units_size(room).text);
}

static bool is_under_way(const struct file *file)
{
    return file->opening || (file->content && content_is_filling(file->content));
}

static bool has_nothing_to_fetch(const struct gathering *job, const struct node *node)
{
    return !node->entries || node->sizeless || file_draft(node) || node_owes_bytes(node) ||
           rules_exclude(job->tree, node);
}

static int finish_file(struct gathering *job, struct file *file)
{
    struct tree *tree = job->tree;
    const struct node *node = file->node;
    for (int tries = 0; !copy_is_whole(node->copy) && !has_nothing_to_fetch(job, node);) {
        if (!is_under_way(file)) {
            if (tries > 0 && file->error && file->error != -ESTALE)
                return file->error;
            if (tries == MOST_TRIES)
                return -ESTALE;
            bool started = supply_fetch(file, CLAIM_REQUESTED);
            tries += started;
            if (started)
                continue;
        }
        int error = transfer_wait(&tree->transfer, job->caller, false);
        if (error)
            return error;
        report(job, node->copy ? MIN(node->copy->present, node->version.size) : 0, false);
    }
    if (node->copy)
        g_ptr_array_add(job->held, cache_hold(tree->cache, node->copy));
    else if (node->entries && !file_draft(node))
        job->progress.files_skipped++;
    return 0;
}

static void start_file(struct gathering *job, struct node *node)
{
    if (!file_is_open(node))
        supply_resolve_doubt(job->tree, node);
    struct file *file = file_visit(job->tree, node);
    if (!copy_is_whole(node->copy) && !has_nothing_to_fetch(job, node))
        supply_fetch(file, CLAIM_REQUESTED);
}

static int fetch_files(struct gathering *job)
{
    /* What is there already must not be evicted for what is not. */
    for (unsigned i = 0; i < job->files->len; i++) {
        struct node *node = job->files->pdata[i];
        if (copy_is_whole(node->copy) && !node->copy->pinned)
            g_ptr_array_add(job->held, cache_hold(job->tree->cache, node->copy));
    }
    int error = 0;
    unsigned started = 0;
    for (unsigned done = 0; done < started || (!error && done < job->files->len); done++) {
        for (; !error && started < MIN(job->files->len, done + AT_ONCE); started++)
            start_file(job, job->files->pdata[started]);
        struct node *node = job->files->pdata[done];
        if (!error)
            error = note_failure(job, finish_file(job, node->file), "fetch", node);
        if (error && !file_is_open(node))
            file_close_content(node->file);
        file_leave(node->file);
        job->progress.files_done += !error;
        job->progress.bytes_done += error ? 0 : node->version.size;
        report(job, 0, false);
    }
    return error;
}

static void begin(struct gathering *job)
{
    job->seen = g_hash_table_new(NULL, NULL);
    job->folders = g_ptr_array_new();
    job->files = g_ptr_array_new();
    job->links = g_ptr_array_new();
    job->held = g_ptr_array_new();
}

static int end(struct gathering *job)
{
    for (unsigned i = 0; i < job->held->len; i++)
        cache_unhold(job->tree->cache, job->held->pdata[i]);
    GHashTableIter nodes;
    g_hash_table_iter_init(&nodes, job->seen);
    for (void *node; g_hash_table_iter_next(&nodes, &node, NULL);)
        node_unref(job->tree, node);
    g_hash_table_unref(job->seen);
    g_ptr_array_unref(job->folders);
    g_ptr_array_unref(job->files);
    g_ptr_array_unref(job->links);
    g_ptr_array_unref(job->held);
    job->progress.bytes_done = MIN(job->progress.bytes_done, job->progress.bytes_total);
    report(job, 0, true);
    return job->error;
}

int gather(struct tree *tree, const struct caller *caller, const GPtrArray *tops, bool pin,
           struct tree_watcher watcher, struct problem *problem)
{
    struct gathering job = {.tree = tree, .caller = caller, .watcher = watcher, .problem = problem};
    begin(&job);
    for (unsigned i = 0; i < tops->len; i++)
        add(&job, tops->pdata[i]);
    int error = list_folders(&job);
    if (!error && (error = check_fit(&job, pin)))
        job.error = error;
    for (unsigned i = 0; i < tops->len && pin && !error; i++)
        rules_set_pin(tree, tops->pdata[i], true);
    if (!error)
        error = fetch_files(&job);
    if (!error)
        read_links(&job);
    return end(&job);
}

int gather_pinned(struct tree *tree, const struct caller *caller, struct problem *problem)
{
    struct gathering job = {
        .tree = tree, .caller = caller, .pinned_only = true, .problem = problem};
    begin(&job);
    add(&job, tree->root);
    GHashTableIter pins;
    g_hash_table_iter_init(&pins, tree->pins);
    for (void *node; g_hash_table_iter_next(&pins, &node, NULL);)
        add(&job, node);

    /* So far these are the files that are pinned one by one, which no listing below will check. */
    int error = 0;
    for (unsigned i = 0; i < job.files->len && !error; i++) {
        struct node *node = job.files->pdata[i];
        error = note_failure(&job, fresh_node(tree, caller, node), "check", node);
    }
    if (!error)
        error = list_folders(&job);
    if (!error)
        error = fetch_files(&job);
    if (!error)
        read_links(&job);
    return end(&job);
}
