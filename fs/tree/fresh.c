#include "fs/tree/fresh.h"

#include "base/clock.h"
#include "base/log.h"
#include "fs/tree/file.h"
#include "fs/tree/prefetch.h"
#include "fs/tree/writeback/debt.h"

#include <limits.h>
#include <math.h>
#include <string.h>

/* Absent names that one folder remembers. More than that are asked about each time. */
#define MOST_ABSENT 4096
/* Names that the tree takes in. The keeper forgets unused ones long before: see keeper.c. */
#define MOST_ENTRIES 8000000

static double absent_since(const struct node *folder, const char *name)
{
    const double *seen =
        folder->dir->absent ? g_hash_table_lookup(folder->dir->absent, name) : NULL;
    return seen ? *seen : 0;
}

static gboolean seen_before(void *name, void *seen, void *limit)
{
    (void)name;
    return *(double *)seen < *(double *)limit;
}

static bool remember_absent(struct tree *tree, struct node *folder, const char *name, double seen)
{
    struct dir *dir = folder->dir;
    if (!dir->absent)
        dir->absent = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    if (g_hash_table_size(dir->absent) >= MOST_ABSENT && dir->swept_at < clock_now() - 1) {
        double limit = clock_now() - tree->settings->negative_timeout;
        g_hash_table_foreach_remove(dir->absent, seen_before, &limit);
        dir->swept_at = clock_now();
    }
    if (g_hash_table_size(dir->absent) >= MOST_ABSENT)
        return false;
    g_hash_table_insert(dir->absent, g_strdup(name), g_memdup2(&seen, sizeof seen));
    return true;
}

/* Only a name that is remembered here can be made to appear early, by `landlordctl refresh`. */
double fresh_note_absent(struct tree *tree, struct node *folder, const char *name)
{
    double seen = fmax(absent_since(folder, name), folder->dir->listed_at);
    double left = seen + tree->settings->negative_timeout - clock_now();
    return seen > 0 && left > 0 && remember_absent(tree, folder, name, seen) ? left : 0;
}

static bool is_missing(int error)
{
    return error == -ENOENT || error == -ENOTDIR;
}

/* The entry that an errand's path went through, if its node still has it. */
static struct entry *entry_asked_about(const struct errand *errand)
{
    struct node *folder = errand->trail->len > 1 ? errand->trail->pdata[1] : NULL;
    const char *slash = strrchr(errand->path, '/');
    struct entry *entry =
        folder ? entry_find(folder, slash ? slash + 1 : errand->path) : errand->node->entries;
    return entry && entry->node == errand->node ? entry : NULL;
}

static void checked_entry(struct errand *errand, const struct backend_reply *reply)
{
    meter_note_trip(&errand->tree->transfer.meter, reply);
    struct entry *entry = entry_asked_about(errand);
    if (!entry) {
        errand->call.error = 0;
    } else if (!reply->error) {
        g_autofree char *name = g_strdup(entry->name);
        attr_observe(errand, entry->parent, name, &reply->attr);
    } else if (is_missing(reply->error) && entry->parent) {
        struct node *folder = entry->parent;
        g_autofree char *name = g_strdup(entry->name);
        if (attr_observe_absence(errand, entry))
            remember_absent(errand->tree, folder, name, errand->asked_at);
        else
            entry->checked_at = fmax(entry->checked_at, errand->asked_at);
        errand->call.error = 0;
    }
}

static int check_entry(struct tree *tree, const struct caller *caller, const struct entry *entry,
                       bool after_writer)
{
    struct errand *errand = errand_new(tree, sizeof *errand, entry, NULL, checked_entry);
    errand->after_writer = after_writer;
    SUBMIT(&errand->call, lstat, errand->path);
    return call_finish(&errand->call, caller, false);
}

/* A file that is being written is looked at first, and then whether the name still leads to it. */
static int check_written(struct tree *tree, const struct caller *caller, struct node *folder,
                         const char *name)
{
    struct node *node = node_ref(entry_find(folder, name)->node);
    int error = file_settle(tree, caller, node);
    node_unref(tree, node);
    const struct entry *entry = entry_find(folder, name);
    if (error || !entry || !errand_may_start(entry))
        return error;
    return check_entry(tree, caller, entry, true);
}

static void checked_name(struct errand *errand, const struct backend_reply *reply)
{
    struct node *folder = errand->node;
    meter_note_trip(&errand->tree->transfer.meter, reply);
    if (errand_is_overtaken(errand, folder) || !folder->entries)
        errand->call.error = 0;
    else if (!reply->error)
        attr_observe(errand, folder, errand->name, &reply->attr);
    else if (is_missing(reply->error))
        remember_absent(errand->tree, folder, errand->name, errand->asked_at);
}

static int check_name(struct tree *tree, const struct caller *caller, struct node *folder,
                      const char *name)
{
    struct errand *errand = errand_new(tree, sizeof *errand, folder->entries, name, checked_name);
    SUBMIT(&errand->call, lstat, errand->path);
    return call_finish(&errand->call, caller, false);
}

static int join(struct call *call, const struct caller *caller)
{
    call->references++;
    return call_finish(call, caller, false);
}

static bool is_known_absent(const struct tree *tree, const struct caller *caller,
                            const struct node *folder, const char *name)
{
    double timeout = tree->settings->negative_timeout;
    return is_fresh(folder->dir->listed_at, timeout, caller) ||
           name_is_ours(folder, name, UINT64_MAX) ||
           is_fresh(absent_since(folder, name), timeout, caller);
}

/* One step towards knowing about a name. Afterwards everything must be looked at anew. */
static int ask_about(struct tree *tree, const struct caller *caller, struct node *folder,
                     const char *name, bool *waited_for_listing)
{
    struct entry *entry = entry_find(folder, name);
    if (!errand_may_start(entry ? entry : folder->entries) || (!entry && folder->changing))
        return transfer_wait(&tree->transfer, caller, false);
    if (!*waited_for_listing && prefetch_expects_listing(tree, folder)) {
        *waited_for_listing = true;
        int error = join(folder->dir->asking, caller);
        return error == -EINTR ? error : 0;
    }
    prefetch_note_asking(tree, folder);
    if (!entry)
        return check_name(tree, caller, folder, name);
    return file_has_writers(entry->node) ? check_written(tree, caller, folder, name)
                                         : check_entry(tree, caller, entry, false);
}

int fresh_lookup(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, struct entry **entry)
{
    if (strlen(name) > NAME_MAX)
        return -ENAMETOOLONG;
    if (!S_ISDIR(folder->mode))
        return -ENOTDIR;
    prefetch_note_lookup(tree, folder);
    bool waited_for_listing = false;
    for (int error = 0;; error = ask_about(tree, caller, folder, name, &waited_for_listing)) {
        if (!folder->entries)
            return folder->removed ? -ENOENT : -ESTALE;
        struct entry *found = entry_find(folder, name);
        bool offline = backend_is_outage(error);
        if (found && (offline || found->node->debt ||
                      is_fresh(found->checked_at, tree->settings->attr_timeout, caller))) {
            *entry = found;
            return 0;
        }
        if (!found && (is_missing(error) || (offline && folder->dir->complete) ||
                       is_known_absent(tree, caller, folder, name)))
            return -ENOENT;
        if (error && !is_missing(error))
            return error;
    }
}

int fresh_resolve(struct tree *tree, const struct caller *caller, const char *path,
                  struct node **node)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    struct node *reached = node_ref(tree->root);
    for (char **name = names; *name; name++) {
        if (!**name || strcmp(*name, ".") == 0)
            continue;
        struct entry *entry = NULL;
        int error =
            strcmp(*name, "..") == 0 ? -EINVAL : fresh_lookup(tree, caller, reached, *name, &entry);
        struct node *next = entry ? node_ref(entry->node) : NULL;
        node_unref(tree, reached);
        if (!next)
            return error;
        reached = next;
    }
    *node = reached;
    return 0;
}

int fresh_node(struct tree *tree, const struct caller *caller, struct node *node)
{
    if (!node->entries || node->debt ||
        is_fresh(node->entries->checked_at, tree->settings->attr_timeout, caller))
        return 0;
    bool written = file_has_writers(node);
    int error = written ? file_settle(tree, caller, node) : 0;
    if (!error)
        error = errand_wait_for_way(tree, caller, node);
    if (!error)
        error = check_entry(tree, caller, node->entries, written);
    return backend_is_outage(error) || error == -ESTALE ? 0 : error;
}

static const struct entry *unchecked_name(const struct node *node, double since)
{
    const struct entry *entry = node->entries;
    while (entry && entry->checked_at >= since)
        entry = entry->next;
    return entry;
}

static unsigned count_names(const struct node *node)
{
    unsigned count = 0;
    for (const struct entry *entry = node->entries; entry; entry = entry->next)
        count++;
    return count;
}

int fresh_links(struct tree *tree, const struct caller *caller, struct node *node)
{
    unsigned names = count_names(node);
    if (names < 2 || node->debt || file_has_writers(node))
        return 0;
    double start = clock_now();
    for (unsigned i = 0; i < names; i++) {
        int error = errand_wait_for_way(tree, caller, node);
        const struct entry *entry = unchecked_name(node, start);
        if (!error && entry)
            error = check_entry(tree, caller, entry, false);
        if (error == -EINTR || error == -ESTALE)
            return error;
        if (backend_is_outage(error))
            break;
    }
    return count_names(node) < names ? -ESTALE : 0;
}

static void take_listing(struct errand *errand, const struct backend_reply *reply)
{
    struct node *folder = errand->node;
    for (size_t i = 0; i < reply->entry_count; i++)
        attr_observe(errand, folder, reply->entries[i].name, &reply->entries[i].attr);

    g_autoptr(GPtrArray) missing = g_ptr_array_new();
    const GPtrArray *entries = dir_sorted(folder);
    for (unsigned i = 0; i < entries->len; i++) {
        if (((struct entry *)entries->pdata[i])->checked_at < errand->asked_at)
            g_ptr_array_add(missing, entries->pdata[i]);
    }
    for (unsigned i = 0; i < missing->len; i++)
        attr_observe_absence(errand, missing->pdata[i]);

    if (!folder->dir->complete)
        node_mark_unsaved(errand->tree, folder);
    folder->dir->complete = true;
    folder->dir->listed_at = errand->asked_at;
    if (reply->attr.known && S_ISDIR(reply->attr.mode))
        attr_observe(errand, node_parent(folder), folder->entries->name, &reply->attr);
}

static void listed(struct errand *errand, const struct backend_reply *reply)
{
    struct tree *tree = errand->tree;
    struct node *folder = errand->node;
    folder->dir->asking = NULL;
    folder->dir->listing_lost =
        backend_is_outage(reply->error) || errand_is_overtaken(errand, folder);
    if (!reply->error && tree->entry_count + reply->entry_count >
                             MOST_ENTRIES + g_hash_table_size(folder->dir->entries)) {
        log_warning("cannot list %s: the mount would hold more than %d names; mount a subfolder",
                    errand->path, MOST_ENTRIES);
        errand->call.error = -ENOMEM;
    } else if (folder->entries && !errand_is_overtaken(errand, folder)) {
        if (!reply->error)
            take_listing(errand, reply);
        else if (is_missing(reply->error))
            node_expire(tree, folder);
    }
    prefetch_note_listed(tree, folder);
}

bool fresh_start_list(struct tree *tree, struct node *folder, enum backend_lane lane)
{
    if (!folder->entries || folder->dir->asking || folder->changing || !node_is_on_server(folder) ||
        is_fresh(folder->dir->listed_at, tree->settings->listing_timeout, NULL) ||
        !errand_may_start(folder->entries))
        return false;
    struct errand *errand = errand_new(tree, sizeof *errand, folder->entries, NULL, listed);
    folder->dir->asking = &errand->call;
    SUBMIT(&errand->call, list, errand->path, lane);
    call_release(&errand->call);
    return true;
}

int fresh_list(struct tree *tree, const struct caller *caller, struct node *folder)
{
    int error = 0;
    while (!error && !is_fresh(folder->dir->listed_at, tree->settings->listing_timeout, caller)) {
        if (!folder->entries)
            return -ENOENT;
        if (!node_is_on_server(folder))
            return 0;
        fresh_start_list(tree, folder, BACKEND_PROMPT);
        error = folder->dir->asking ? join(folder->dir->asking, caller)
                                    : transfer_wait(&tree->transfer, caller, false);
    }
    /* A folder that has gone from under our unsent changes is made again. */
    bool stands = backend_is_outage(error) || (error == -ENOENT && folder->debt);
    return stands && folder->dir->complete ? 0 : error;
}

static void read_target(struct errand *errand, const struct backend_reply *reply)
{
    struct node *node = errand->node;
    meter_note_trip(&errand->tree->transfer.meter, reply);
    if (reply->error) {
        if (!backend_is_outage(reply->error))
            node_expire(errand->tree, node);
        return;
    }
    node->link->read_at = errand->asked_at;
    if (g_strcmp0(node->link->target, reply->target) == 0)
        return;
    g_free(node->link->target);
    node->link->target = g_strdup(reply->target);
    node->own_link = false;
    node_mark_unsaved(errand->tree, node);
}

static struct errand *ask_for_target(struct tree *tree, const struct node *node)
{
    struct errand *errand = errand_new(tree, sizeof *errand, node->entries, NULL, read_target);
    SUBMIT(&errand->call, readlink, errand->path);
    return errand;
}

bool fresh_start_target(struct tree *tree, struct node *node)
{
    if (is_fresh(node->link->read_at, tree->settings->link_timeout, NULL) || !node->entries ||
        node->debt || !errand_may_start(node->entries))
        return false;
    call_release(&ask_for_target(tree, node)->call);
    return true;
}

int fresh_target(struct tree *tree, const struct caller *caller, struct node *node)
{
    if (is_fresh(node->link->read_at, tree->settings->link_timeout, caller) ||
        (node->debt && node->link->target))
        return 0;
    int error = errand_wait_for_way(tree, caller, node);
    if (!error)
        error = call_finish(&ask_for_target(tree, node)->call, caller, false);
    if (error == -EINVAL || is_missing(error)) /* it is no link now: have the kernel look again */
        return -ESTALE;
    return backend_is_outage(error) && node->link->target ? 0 : error;
}
