/* Turns debts into the journal's records, and back. */
#include "fs/tree/writeback/debt.h"

#include "base/clock.h"
#include "base/log.h"
#include "fs/tree/file.h"

#include <inttypes.h>
#include <math.h>

static struct record_name name_in(const struct node *folder, const char *name)
{
    return (struct record_name){folder ? folder->number : 0, g_strdup(name)};
}

static void record_bytes(struct record *record, const struct debt *debt)
{
    const struct owed_bytes *bytes = &debt->bytes;
    record->flags |= (bytes->edited ? RECORD_EDITED : 0) | (debt->wants_fsync ? RECORD_SYNCED : 0) |
                     (bytes->overtaken ? RECORD_OVERTAKEN : 0) |
                     (bytes->half_sent ? RECORD_HALF_SENT : 0) |
                     (bytes->copy_id && !bytes->copy ? RECORD_DAMAGED : 0);
    record->copy_id = bytes->copy_id;
    record->size = bytes->size;
    record->sums = bytes->sums ? g_bytes_ref(bytes->sums) : NULL;
    edits_merge(&record->edits, &bytes->edits);
}

static struct record *record_of_node(const struct debt *debt)
{
    const struct node *node = debt->node;
    struct record *record = record_new(node->number);
    record->flags =
        (node->own_link ? RECORD_OWN_LINK : 0) | (node->sizeless ? RECORD_SIZELESS : 0) |
        (node->timeless ? RECORD_TIMELESS : 0) | (node->ask_access ? RECORD_ASK_ACCESS : 0);
    record->mode = node->mode;
    record->uid = node->uid;
    record->gid = node->gid;
    record->links = node->links;
    record->key = node->key;
    record->mtime = node->mtime;
    record->atime = node->atime;
    record->base_size = debt_base(debt).size;
    record->base_mtime = debt_base(debt).mtime;
    record->target = S_ISLNK(node->mode) ? g_strdup(node->link->target) : NULL;
    for (unsigned i = 0; i < debt->places->len; i++) {
        const struct place *place = debt->places->pdata[i];
        record_add_name(record->places, place->folder->number, place->name);
    }
    return record;
}

struct record *debt_to_paid_record(const struct debt *debt)
{
    struct record *record = record_of_node(debt);
    record->flags |= RECORD_PAID;
    /* A mount reads only the places. A rescue builds paths from the names, in a damaged journal. */
    for (unsigned i = 0; i < debt->places->len; i++) {
        const struct place *place = debt->places->pdata[i];
        record_add_name(record->names, place->folder->number, place->name);
    }
    const struct node *node = debt->node;
    if (debt->places->len > 0 && copy_is_whole(node->copy) &&
        node->copy->size == node->version.size && node->doubted_since <= 0 && !file_draft(node)) {
        record->copy_id = store_id(node->copy->store);
        record->size = node->copy->size;
        record->sums = store_sums(node->copy->store);
    }
    return record;
}

struct record *debt_to_record(const struct debt *debt)
{
    const struct node *node = debt->node;
    const struct intent *intent = &debt->intent;
    struct record *record = record_of_node(debt);
    record->attrs = debt->attrs;
    record->since =
        clock_wall().tv_sec - (debt->owed_at != 0 ? (int64_t)(clock_now() - debt->owed_at) : 0);
    for (const struct entry *entry = node->entries; entry && entry->parent; entry = entry->next)
        record_add_name(record->names, entry->parent->number, entry->name);
    record_bytes(record, debt);
    record->step = intent->kind;
    record->from = name_in(intent->from_folder, intent->from_name);
    record->to = name_in(intent->to_folder, intent->to_name);
    record->temporary = g_strdup(intent->temporary);
    record->step_size = intent->size;
    record->step_mtime = intent->mtime;
    record->step_began = intent->began;
    record->step_alive = intent->alive;
    return record;
}

static bool has_folder(GHashTable *records, const struct record_name *name)
{
    const struct record *folder = g_hash_table_lookup(records, &name->folder);
    return name->folder == 0 || name->folder == RECORD_TOP || (folder && S_ISDIR(folder->mode));
}

static bool has_folders(GHashTable *records, const GArray *names)
{
    for (unsigned i = 0; i < names->len; i++) {
        if (!has_folder(records, &g_array_index(names, struct record_name, i)))
            return false;
    }
    return true;
}

static gboolean is_stranded(void *number, void *value, void *records)
{
    const struct record *record = value;
    return *(uint64_t *)number == 0 || !has_folders(records, record->names) ||
           !has_folders(records, record->places) || !has_folder(records, &record->from) ||
           !has_folder(records, &record->to);
}

/* Programs will see the writes that no record tells of, so the server must get them too. */
static void owe_changed_blocks(struct owed_bytes *bytes, GBytes *recorded)
{
    const uint64_t *before = g_bytes_get_data(recorded, NULL);
    const uint64_t *now = g_bytes_get_data(bytes->sums, NULL);
    for (uint64_t start = 0; start < bytes->size; start += STORE_BLOCK) {
        if (before[start / STORE_BLOCK] != now[start / STORE_BLOCK])
            edits_add(&bytes->edits, start, MIN(start + STORE_BLOCK, bytes->size));
    }
}

/* Takes the copy back to the record's size, or as it is if it was being written over. */
static void mend_copy(struct tree *tree, struct debt *debt, struct copy *copy)
{
    struct owed_bytes *bytes = &debt->bytes;
    uint64_t size = bytes->size;
    if (size > 0 && !bytes->edited)
        store_trim(copy->store);
    if (size > 0 && bytes->edited && store_rescan(copy->store, &size) == 0) {
        if (size < bytes->size)
            edits_cut(&bytes->edits, size);
        cache_resize(tree->cache, copy, size, CLAIM_REQUESTED);
        bytes->size = size;
        g_autoptr(GBytes) recorded = bytes->sums;
        bytes->sums = store_sums(copy->store);
        owe_changed_blocks(bytes, recorded);
    }
    store_rest(copy->store);
}

static struct copy *load_copy(struct tree *tree, struct node *node, const struct record *record)
{
    struct index_node row = {.copy_id = record->copy_id, .size = record->size, .key = record->key};
    row.sums = g_bytes_get_data(record->sums, &row.sums_length);
    return cache_restore(tree->cache, &row, node);
}

static void load_bytes(struct tree *tree, struct debt *debt, const struct record *record)
{
    struct node *node = debt->node;
    struct owed_bytes *bytes = &debt->bytes;
    *bytes = (struct owed_bytes){
        .copy_id = record->copy_id,
        .size = record->size,
        .sums = g_bytes_ref(record->sums),
        .base = node->version,
        .overtaken = record->flags & RECORD_OVERTAKEN,
        .sendable = true,
        .edited = record->flags & RECORD_EDITED,
        .half_sent = record->flags & RECORD_HALF_SENT,
    };
    edits_merge(&bytes->edits, &record->edits);
    node->copy = record->flags & RECORD_DAMAGED ? NULL : load_copy(tree, node, record);
    if (node->copy) {
        bytes->copy = cache_hold(tree->cache, node->copy);
        mend_copy(tree, debt, node->copy);
        g_array_append_val(tree->backlog->unsynced, bytes->copy_id);
    }
    edits_merge(&bytes->later, &bytes->edits);
    node->doubted_since = -1;
    node->version = (struct version){bytes->size, node->mtime};
}

static struct node *load_node(struct tree *tree, const struct record *record)
{
    bool top = record->number == RECORD_TOP;
    struct node *node = top ? tree->root : node_new(tree, record->number, record->mode);
    node->mode = (node->mode & S_IFMT) | (record->mode & ALLPERMS);
    node->uid = record->uid;
    node->gid = record->gid;
    node->links = record->links;
    node->mtime = node->ctime = record->mtime;
    node->atime = record->atime;
    node->version = (struct version){record->base_size, record->base_mtime};
    node->key = record->key;
    node->own_link = record->flags & RECORD_OWN_LINK;
    node->sizeless = top || record->flags & RECORD_SIZELESS;
    node->timeless = top || record->flags & RECORD_TIMELESS;
    node->ask_access = record->flags & RECORD_ASK_ACCESS;
    if (S_ISLNK(node->mode))
        node->link->target = g_strdup(record->target);
    return node;
}

static void load_debt(struct tree *tree, const struct record *record)
{
    struct node *node = load_node(tree, record);
    bool top = node == tree->root;
    node->removed = !top && record->names->len == 0;
    if (S_ISDIR(node->mode))
        node->dir->complete = !top && record->places->len == 0;

    struct debt *debt = debt_open(tree, node);
    debt->recorded = true;
    debt->attrs = record->attrs;
    debt->wants_fsync = record->flags & RECORD_SYNCED;
    debt->owed_at = clock_now() - fmax((double)(clock_wall().tv_sec - record->since), 1);
    if (S_ISREG(node->mode) && record->copy_id)
        load_bytes(tree, debt, record);
}

static struct node *node_numbered(const struct tree *tree, uint64_t number)
{
    return g_hash_table_lookup(tree->nodes, &number);
}

static void load_names(struct tree *tree, const struct record *record)
{
    struct node *node = node_numbered(tree, record->number);
    for (unsigned i = record->names->len; i-- > 0;) {
        const struct record_name *name = &g_array_index(record->names, struct record_name, i);
        struct node *folder = node_numbered(tree, name->folder);
        if (!entry_find(folder, name->name) && !node_is_within(folder, node))
            entry_add(tree, folder, name->name, node);
    }
    for (unsigned i = 0; i < record->places->len; i++) {
        const struct record_name *name = &g_array_index(record->places, struct record_name, i);
        debt_arrive(tree, node->debt, node_numbered(tree, name->folder), name->name);
    }
    if (record->step)
        debt_set_intent(tree, node->debt,
                        (struct intent){
                            .kind = record->step,
                            .from_folder = node_numbered(tree, record->from.folder),
                            .from_name = g_strdup(record->from.name),
                            .to_folder = node_numbered(tree, record->to.folder),
                            .to_name = g_strdup(record->to.name),
                            .temporary = g_strdup(record->temporary),
                            .size = record->step_size,
                            .mtime = record->step_mtime,
                            .began = record->step_began,
                            .alive = record->step_alive,
                        });
    if (!node->entries)
        cache_drop(tree->cache, node->copy);
}

static bool may_restore(const struct node *folder, const char *name, const struct node *node)
{
    return S_ISDIR(folder->mode) && !entry_find(folder, name) && !name_is_ours(folder, name, 0) &&
           !(folder->debt && !folder->entries) &&
           !(S_ISDIR(node->mode) && (node->entries || node_is_within(folder, node)));
}

/* Like the index's names, these give way to those of the debts. */
static void load_paid(struct tree *tree, const struct record *record)
{
    struct node *node = node_numbered(tree, record->number);
    for (unsigned i = 0; i < record->places->len; i++) {
        const struct record_name *name = &g_array_index(record->places, struct record_name, i);
        struct node *folder = node_numbered(tree, name->folder);
        if (folder && may_restore(folder, name->name, node))
            entry_add(tree, folder, name->name, node);
    }
    if (S_ISREG(node->mode) && node->entries && record->copy_id)
        node->copy = load_copy(tree, node, record);
}

static void set_journal_aside(struct tree *tree)
{
    struct folder *folder = cache_folder(tree->cache);
    g_autofree char *name = g_strdup_printf("%" PRId64 "-" JOURNAL_NAME, (int64_t)time(NULL));
    g_autofree char *path = folder_aside_path(folder, name);
    g_autofree char *aside = g_path_get_dirname(path);
    folder_prepare_aside(folder);
    journal_set_aside(tree->backlog->journal, path);
    log_error("the journal is damaged, so some changes cannot be sent; their bytes are kept in %s",
              aside);
}

static int by_age(const void *a, const void *b, void *context)
{
    (void)context;
    double first = ((const struct debt *)a)->owed_at;
    double second = ((const struct debt *)b)->owed_at;
    return (first > second) - (first < second);
}

static GPtrArray *take_paid(GHashTable *records)
{
    GPtrArray *paid = g_ptr_array_new_with_free_func((GDestroyNotify)record_free);
    GHashTableIter all;
    g_hash_table_iter_init(&all, records);
    for (void *value; g_hash_table_iter_next(&all, NULL, &value);) {
        const struct record *record = value;
        if (record->flags & RECORD_PAID && record->number > RECORD_TOP) {
            g_ptr_array_add(paid, value);
            g_hash_table_iter_steal(&all);
        }
    }
    return paid;
}

bool debts_load(struct tree *tree)
{
    bool damaged;
    g_autoptr(GHashTable) records = journal_read(tree->backlog->journal, &damaged);
    g_autoptr(GPtrArray) paid = take_paid(records);
    while (g_hash_table_foreach_remove(records, is_stranded, records) > 0)
        damaged = true;
    if (damaged) {
        set_journal_aside(tree);
        g_ptr_array_set_size(paid, 0); /* a lost record may have replaced any of them */
    }

    g_autoptr(GList) all = g_hash_table_get_values(records);
    for (GList *link = all; link; link = link->next)
        load_debt(tree, link->data);
    for (GList *link = all; link; link = link->next)
        load_names(tree, link->data);
    for (unsigned i = 0; i < paid->len; i++)
        paid_add(tree, load_node(tree, paid->pdata[i]));
    for (unsigned i = 0; i < paid->len; i++)
        load_paid(tree, paid->pdata[i]);
    g_queue_sort(&tree->backlog->debts, by_age, NULL);
    return !damaged;
}
