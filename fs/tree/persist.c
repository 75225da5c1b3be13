#include "fs/tree/persist.h"

#include "fs/tree/file.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/debt.h"

#include <limits.h>
#include <math.h>
#include <string.h>

/* index_node.flags. They are on users' disks: never give a bit another meaning. */
enum {
    SAVED_PIN_ON = 1 << 0,
    SAVED_PIN_OFF = 1 << 1,
    SAVED_COMPLETE = 1 << 2,
    SAVED_OWN_LINK = 1 << 3,
    SAVED_OWN_TIME = 1 << 4,
    SAVED_SIZELESS = 1 << 5,
    SAVED_TIMELESS = 1 << 6,
    SAVED_ASK_ACCESS = 1 << 7,
};

/* Bounds the memory that a save takes, and the time for which it holds the lock. */
#define NODES_PER_BATCH 8192

/* A copy that goes to disk before the row that names it is committed. */
struct unsynced {
    struct node *node;
    uint64_t id;
    uint64_t changed_at;
};

struct loading {
    struct tree *tree;
    bool has_strays; /* names with no node, as a crash between two saves can leave */
};

static float plausible(double seconds)
{
    return isfinite(seconds) && seconds > 0 ? (float)fmin(seconds, 1e9) : 0;
}

static void load_pin(struct tree *tree, struct node *node, const struct index_node *row)
{
    if (row->flags & (SAVED_PIN_ON | SAVED_PIN_OFF))
        node_set_pin(tree, node, row->flags & SAVED_PIN_ON ? RULE_ON : RULE_OFF);
}

/* The journal is newer than the index, which only adds what the journal does not keep. */
static void load_extras(struct tree *tree, struct node *node, const struct index_node *row)
{
    if ((row->mode & S_IFMT) != (node->mode & S_IFMT))
        return;
    load_pin(tree, node, row);
    node->seconds = plausible(row->seconds);
    node->first_byte = plausible(row->first_byte);
    if (S_ISDIR(node->mode))
        node->dir->complete |= row->flags & SAVED_COMPLETE;
    if (!S_ISREG(node->mode) || !row->copy_id || node->copy || node_owes_bytes(node) ||
        !node->entries ||
        !version_equal(node->version, (struct version){row->size, row->remote_mtime}))
        return;
    node->key = row->key;
    node->doubted_since = row->doubted_since;
    node->copy = cache_restore(tree->cache, row, node);
}

static void load_node(void *context, const struct index_node *row)
{
    struct tree *tree = ((struct loading *)context)->tree;
    if (row->number == 0 || (row->number == RECORD_TOP && !S_ISDIR(row->mode)))
        return;
    struct node *node = g_hash_table_lookup(tree->nodes, &row->number);
    if (node && node_is_in_journal(tree, node)) {
        load_extras(tree, node, row);
        return;
    }
    node = node ? node : node_new(tree, row->number, row->mode);
    node->mode = row->mode;
    node->uid = row->uid;
    node->gid = row->gid;
    node->links = row->links;
    node->version = (struct version){row->size, row->remote_mtime};
    node->mtime = row->mtime;
    node->atime = row->atime;
    node->ctime = row->ctime;
    node->own_link = row->flags & SAVED_OWN_LINK;
    node->own_time = row->flags & SAVED_OWN_TIME;
    node->sizeless = row->flags & SAVED_SIZELESS;
    node->timeless = row->flags & SAVED_TIMELESS;
    node->ask_access = row->flags & SAVED_ASK_ACCESS;
    load_pin(tree, node, row);
    node->key = row->key;
    node->seconds = plausible(row->seconds);
    node->first_byte = plausible(row->first_byte);
    node->doubted_since = row->doubted_since;

    if (S_ISDIR(node->mode))
        node->dir->complete = row->flags & SAVED_COMPLETE;
    else if (S_ISLNK(node->mode))
        node->link->target = g_strdup(row->target);
    else if (S_ISREG(node->mode) && row->copy_id)
        node->copy = cache_restore(tree->cache, row, node);
}

static void load_entry(void *context, uint64_t parent, const char *name, uint64_t number)
{
    struct loading *loading = context;
    struct tree *tree = loading->tree;
    struct node *folder = g_hash_table_lookup(tree->nodes, &parent);
    struct node *node = g_hash_table_lookup(tree->nodes, &number);
    if (!folder || !S_ISDIR(folder->mode) || entry_find(folder, name) ||
        name_is_ours(folder, name, 0) || (node && node_is_in_journal(tree, node)) ||
        (folder->debt && !folder->entries))
        return;
    /* A folder has one name and is not within itself, or walks of the tree would never end. */
    if (!node || (S_ISDIR(node->mode) && (node->entries || node_is_within(folder, node)))) {
        folder->dir->complete = false;
        loading->has_strays = true;
    } else {
        entry_add(tree, folder, name, node);
    }
}

static void distrust_listing(struct tree *tree, struct node *node, void *context)
{
    (void)tree;
    (void)context;
    if (S_ISDIR(node->mode) && node_is_on_server(node)) /* the journal has all of the others */
        node->dir->complete = false;
}

static void settle_copy(struct tree *tree, struct node *node, void *context)
{
    (void)context;
    if (node->copy)
        cache_reprice(tree->cache, node->copy, supply_price(tree, node, node->version.size).cost);
}

/* Lets go of the reference that loading gave each node. Returns whether all of them had a name. */
static bool drop_nameless(struct tree *tree)
{
    guint count;
    g_autofree void **nodes = g_hash_table_get_keys_as_array(tree->nodes, &count);
    bool all_named = true;
    for (guint i = 0; i < count; i++) {
        struct node *node = nodes[i];
        if (node->entries || node->debt)
            continue;
        all_named = false;
        node_set_pin(tree, node, RULE_SILENT);
        cache_drop(tree->cache, node->copy);
        while (S_ISDIR(node->mode) && dir_sorted(node)->len > 0)
            entry_remove(tree, dir_sorted(node)->pdata[0]);
    }
    for (guint i = 0; i < count; i++)
        node_unref(tree, nodes[i]);
    return all_named;
}

void persist_load(struct tree *tree)
{
    tree->root = node_new(tree, RECORD_TOP, S_IFDIR | 0755);
    tree->root->sizeless = tree->root->timeless = true;
    entry_add(tree, NULL, "", tree->root);

    bool journal_sound = debts_load(tree);
    debts_record(tree);
    struct loading loading = {tree, false};
    struct index_reader reader = {load_node, load_entry, &loading};
    int error = index_read(cache_index(tree->cache), &reader);
    bool sound = drop_nameless(tree) && !error && !loading.has_strays &&
                 tree->backlog->debts.length == 0 && g_hash_table_size(tree->backlog->paid) == 0;
    if (error)
        node_walk(tree, tree->root, distrust_listing, NULL);
    node_walk(tree, tree->root, settle_copy, NULL);
    rules_apply(tree, tree->root);
    if (sound)
        tree->batch = index_batch_new(false);
    cache_start(tree->cache, &tree->settings->cache, !journal_sound);
}

static uint32_t flags_of(const struct node *node)
{
    return (node->pin == RULE_ON ? SAVED_PIN_ON : 0) | (node->pin == RULE_OFF ? SAVED_PIN_OFF : 0) |
           (S_ISDIR(node->mode) && node->dir->complete ? SAVED_COMPLETE : 0) |
           (node->own_link ? SAVED_OWN_LINK : 0) | (node->own_time ? SAVED_OWN_TIME : 0) |
           (node->sizeless ? SAVED_SIZELESS : 0) | (node->timeless ? SAVED_TIMELESS : 0) |
           (node->ask_access ? SAVED_ASK_ACCESS : 0);
}

static void put_node(struct index_batch *batch, struct node *node, GArray *unsynced)
{
    struct index_node row = {
        .number = node->number,
        .mode = node->mode,
        .uid = node->uid,
        .gid = node->gid,
        .links = node->links,
        .flags = flags_of(node),
        .size = node->version.size,
        .remote_mtime = node->version.mtime,
        .mtime = node->mtime,
        .atime = node->atime,
        .ctime = node->ctime,
        .target = S_ISLNK(node->mode) ? node->link->target : NULL,
        .key = node->key,
        .seconds = node->seconds,
        .first_byte = node->first_byte,
        .doubted_since = node->doubted_since,
    };
    g_autoptr(GBytes) sums = NULL;
    if (copy_is_whole(node->copy) && !node_owes_bytes(node)) {
        sums = store_sums(node->copy->store);
        row.sums = g_bytes_get_data(sums, &row.sums_length);
        row.copy_id = store_id(node->copy->store);
        row.copy_is_guess = node->copy->guessed_at != 0;
    }
    if (sums && node->copy->state == COPY_UNSYNCED) {
        struct unsynced copy = {node_ref(node), row.copy_id, node->changed_at};
        g_array_append_val(unsynced, copy);
    }
    index_put_node(batch, &row);
}

/* Starts the index afresh: every name goes into the batch, and every node is unsaved. */
static void put_everything(struct tree *tree)
{
    tree->batch = index_batch_new(true);
    GHashTableIter nodes;
    g_hash_table_iter_init(&nodes, tree->nodes);
    for (void *value; g_hash_table_iter_next(&nodes, &value, NULL);) {
        struct node *node = value;
        node_mark_unsaved(tree, node);
        for (const struct entry *entry = node->entries; entry && entry->parent; entry = entry->next)
            index_put_entry(tree->batch, entry->parent->number, entry->name, node->number);
    }
}

/* Gives the nodes to save, each with a reference. They stay `unsaved` until it is their turn. */
static GPtrArray *take_unsaved(struct tree *tree, bool with_policy)
{
    TREE_LOCK(tree);
    paid_begin_save(tree);
    bool whole = !tree->batch;
    if (whole)
        put_everything(tree);
    g_autoptr(GBytes) policy = with_policy || whole ? cache_save_policy(tree->cache, whole) : NULL;
    if (policy)
        index_put_policy(tree->batch, policy);
    GPtrArray *nodes = tree->unsaved;
    tree->unsaved = g_ptr_array_new();
    return nodes;
}

/* With the names that have changed so far, so that no folder is saved as complete without them. */
static struct index_batch *take_batch(struct tree *tree, struct node **nodes, unsigned count,
                                      GArray *unsynced)
{
    TREE_LOCK(tree);
    struct index_batch *batch = tree->batch;
    tree->batch = index_batch_new(false);
    for (unsigned i = 0; i < count; i++) {
        nodes[i]->unsaved = false;
        if (nodes[i]->entries)
            put_node(batch, nodes[i], unsynced);
        node_unref(tree, nodes[i]);
    }
    return batch;
}

static int sync_copies(struct tree *tree, const GArray *unsynced)
{
    g_autofree uint64_t *ids = g_new(uint64_t, unsynced->len);
    for (unsigned i = 0; i < unsynced->len; i++)
        ids[i] = g_array_index(unsynced, struct unsynced, i).id;
    int error = folder_sync_copies(cache_folder(tree->cache), ids, unsynced->len);

    TREE_LOCK(tree);
    for (unsigned i = 0; i < unsynced->len; i++) {
        const struct unsynced *copy = &g_array_index(unsynced, struct unsynced, i);
        struct node *node = copy->node;
        bool same = node->copy && store_id(node->copy->store) == copy->id;
        if (same && error)
            cache_note_failure(tree->cache, node->copy, error);
        else if (same && node->changed_at == copy->changed_at)
            cache_note_synced(node->copy);
        node_unref(tree, node);
    }
    return error;
}

static int by_number(const void *a, const void *b)
{
    uint64_t first = (*(struct node *const *)a)->number;
    uint64_t second = (*(struct node *const *)b)->number;
    return (first > second) - (first < second);
}

int persist_save(struct tree *tree, bool with_policy)
{
    struct index *index = cache_index(tree->cache);
    g_autoptr(GPtrArray) nodes = take_unsaved(tree, with_policy);
    g_ptr_array_sort(nodes, by_number); /* the index's order, so that each page is written once */

    g_autoptr(GArray) unsynced = g_array_new(FALSE, FALSE, sizeof(struct unsynced));
    int error = 0;
    unsigned done = 0;
    do {
        unsigned count = MIN(nodes->len - done, NODES_PER_BATCH);
        struct node **next = count ? (struct node **)&nodes->pdata[done] : NULL;
        struct index_batch *batch = take_batch(tree, next, count, unsynced);
        if (!error && !index_batch_is_empty(batch))
            error = index_write(index, batch);
        index_batch_free(batch);
        done += count;
    } while (done < nodes->len);

    int sync_error = sync_copies(tree, unsynced);
    error = sync_error ? sync_error : error;
    if (error)
        index_roll_back(index);
    else
        error = index_commit(index);
    TREE_LOCK(tree);
    if (error)
        index_batch_free(g_steal_pointer(&tree->batch));
    else
        paid_end_save(tree);
    return error;
}
