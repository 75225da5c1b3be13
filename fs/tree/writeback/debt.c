#include "fs/tree/writeback/debt.h"

#include "base/clock.h"
#include "fs/tree/file.h"
#include "fs/tree/writeback/sender.h"

#include <string.h>

struct backlog *backlog_new(struct tree *tree)
{
    struct backlog *backlog = g_new0(struct backlog, 1);
    backlog->journal = journal_new(folder_path(cache_folder(tree->cache)));
    backlog->touched = g_ptr_array_new();
    backlog->unsynced = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    backlog->retired = g_ptr_array_new();
    backlog->paid = paid_table_new();
    backlog->conflicts = trouble_list_new();
    return backlog;
}

static void free_debt(struct debt *debt)
{
    g_ptr_array_unref(debt->places);
    g_ptr_array_unref(debt->folders);
    g_bytes_unref(debt->bytes.sums);
    edits_clear(&debt->bytes.edits);
    edits_clear(&debt->bytes.later);
    g_free(debt->intent.from_name);
    g_free(debt->intent.to_name);
    g_free(debt->intent.temporary);
    debt->node->debt = NULL;
    g_free(debt);
}

void backlog_free(struct tree *tree)
{
    struct backlog *backlog = tree->backlog;
    for (GList *link; (link = g_queue_pop_head_link(&backlog->debts));) {
        struct debt *debt = link->data;
        if (debt->bytes.copy)
            cache_leave_behind(tree->cache, debt->bytes.copy);
        free_debt(debt);
    }
    for (unsigned i = 0; i < backlog->retired->len; i++)
        cache_leave_behind(tree->cache, backlog->retired->pdata[i]);
    journal_free(backlog->journal);
    g_ptr_array_unref(backlog->touched);
    g_array_unref(backlog->unsynced);
    g_ptr_array_unref(backlog->retired);
    g_hash_table_unref(backlog->paid);
    g_array_unref(backlog->conflicts);
    g_free(g_steal_pointer(&tree->backlog));
}

struct place *place_find(const struct node *folder, const char *name)
{
    return folder->dir->places ? g_hash_table_lookup(folder->dir->places, name) : NULL;
}

struct debt *debt_claiming(const struct node *folder, const char *name)
{
    return folder->dir->claims ? g_hash_table_lookup(folder->dir->claims, name) : NULL;
}

static void add_place(struct debt *debt, struct node *folder, const char *name)
{
    size_t size = strlen(name) + 1;
    struct place *place = g_malloc(sizeof *place + size);
    *place = (struct place){folder, debt};
    memcpy(place->name, name, size);
    if (!folder->dir->places)
        folder->dir->places = g_hash_table_new(g_str_hash, g_str_equal);
    g_hash_table_replace(folder->dir->places, place->name, place);
    g_ptr_array_add(debt->places, place);
}

static void remove_place(struct place *place)
{
    g_hash_table_remove(place->folder->dir->places, place->name);
    g_ptr_array_remove(place->debt->places, place);
}

struct debt *debt_open(struct tree *tree, struct node *node)
{
    if (!node->debt) {
        struct debt *debt = node->debt = g_new0(struct debt, 1);
        debt->tree = tree;
        debt->node = node_ref(node);
        debt->link.data = debt;
        debt->places = g_ptr_array_new_with_free_func(g_free);
        debt->folders = g_ptr_array_new();
        g_queue_push_tail_link(&tree->backlog->debts, &debt->link);
        for (struct entry *entry = node->entries; entry && entry->parent; entry = entry->next) {
            if (!place_find(entry->parent, entry->name))
                add_place(debt, entry->parent, entry->name);
        }
        debt_touch(tree, debt);
    }
    return node->debt;
}

void debt_touch(struct tree *tree, struct debt *debt)
{
    if (!debt->touched)
        g_ptr_array_add(tree->backlog->touched, debt);
    debt->touched = true;
}

/* A listing that was asked for before now may still show the name. */
static void note_departure(const struct tree *tree, struct node *folder, const char *name)
{
    struct dir *dir = folder->dir;
    if (!dir->asking && dir->departed)
        g_hash_table_unref(g_steal_pointer(&dir->departed));
    if (!dir->asking)
        return;
    if (!dir->departed)
        dir->departed = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    g_hash_table_insert(dir->departed, g_strdup(name),
                        g_memdup2(&tree->changes, sizeof tree->changes));
}

bool name_is_ours(const struct node *folder, const char *name, uint64_t changes)
{
    const uint64_t *departed =
        folder->dir->departed ? g_hash_table_lookup(folder->dir->departed, name) : NULL;
    return place_find(folder, name) || debt_claiming(folder, name) || !node_is_on_server(folder) ||
           (departed && *departed > changes);
}

void place_depart(struct tree *tree, struct place *place)
{
    node_mark_changed(tree, place->debt->node);
    if (place->debt->places->len > 1 && place->debt->intent.kind != STEP_RENAME)
        place->debt->unlinked_at = tree->changes;
    note_departure(tree, place->folder, place->name);
    debt_touch(tree, place->debt);
    remove_place(place);
}

void debt_note_links(struct debt *debt, uint32_t links, uint64_t changes)
{
    if (debt->unlinked_at > changes || debt->intent.kind == STEP_LINK)
        return;
    uint32_t count = links - MIN(links, debt->places->len);
    for (const struct entry *entry = debt->node->entries; entry; entry = entry->next)
        count++;
    debt->node->links = MAX(debt->node->links, count);
}

void debt_arrive(struct tree *tree, struct debt *debt, struct node *folder, const char *name)
{
    struct place *former = place_find(folder, name);
    if (former && former->debt == debt)
        return;
    if (former)
        place_depart(tree, former);
    add_place(debt, folder, name);
    struct entry *entry = entry_find(folder, name);
    if (entry && entry->node == debt->node)
        entry->checked_at = clock_now();
    debt_touch(tree, debt);
}

struct entry *place_entry(const struct place *place)
{
    struct entry *entry = entry_find(place->folder, place->name);
    return entry && entry->node == place->debt->node ? entry : NULL;
}

static bool is_placed(const struct debt *debt, const struct entry *entry)
{
    const struct place *place = entry->parent ? place_find(entry->parent, entry->name) : NULL;
    return !entry->parent || (place && place->debt == debt);
}

struct entry *debt_unplaced_entry(const struct debt *debt)
{
    struct entry *entry = debt->node->entries;
    while (entry && is_placed(debt, entry))
        entry = entry->next;
    return entry;
}

struct place *debt_ghost(const struct debt *debt)
{
    for (unsigned i = 0; i < debt->places->len; i++) {
        if (!place_entry(debt->places->pdata[i]))
            return debt->places->pdata[i];
    }
    return NULL;
}

bool debt_owes(const struct debt *debt)
{
    return debt->intent.kind || debt->attrs || debt->bytes.copy_id || debt_unplaced_entry(debt) ||
           debt_ghost(debt);
}

bool node_is_on_server(const struct node *node)
{
    return !node->debt || node->debt->places->len > 0 || (node->entries && !node->entries->parent);
}

bool node_owes_bytes(const struct node *node)
{
    return node->debt && node->debt->bytes.copy_id;
}

struct site node_site(const struct node *node, const struct entry *entry)
{
    entry = entry ? entry : node->entries;
    const struct debt *debt = node->debt;
    if (debt && debt->places->len > 0 && !(entry && is_placed(debt, entry))) {
        struct place *place = debt->places->pdata[0];
        return (struct site){place->folder, place->name};
    }
    return entry ? (struct site){entry->parent, entry->name} : (struct site){0};
}

static void claim(struct debt *debt, struct node *folder, char *name)
{
    if (!folder->dir->claims)
        folder->dir->claims = g_hash_table_new(g_str_hash, g_str_equal);
    g_hash_table_replace(folder->dir->claims, name, debt);
}

void debt_set_intent(struct tree *tree, struct debt *debt, struct intent intent)
{
    debt->intent = intent;
    if (intent.to_folder)
        claim(debt, intent.to_folder, intent.to_name);
    if (intent.to_folder && intent.temporary)
        claim(debt, intent.to_folder, intent.temporary);
    debt_touch(tree, debt);
}

void debt_clear_intent(struct tree *tree, struct debt *debt)
{
    struct intent *intent = &debt->intent;
    if (intent->to_folder)
        g_hash_table_remove(intent->to_folder->dir->claims, intent->to_name);
    if (intent->to_folder && intent->temporary) {
        g_hash_table_remove(intent->to_folder->dir->claims, intent->temporary);
        tree->changes++;
        note_departure(tree, intent->to_folder, intent->temporary);
    }
    g_free(intent->from_name);
    g_free(intent->to_name);
    g_free(intent->temporary);
    *intent = (struct intent){0};
    debt_touch(tree, debt);
}

struct version debt_base(const struct debt *debt)
{
    return debt->bytes.copy_id ? debt->bytes.base : debt->node->version;
}

void debt_set_base(struct debt *debt, struct version base)
{
    if (debt->bytes.copy_id)
        debt->bytes.base = base;
    else
        debt->node->version = base;
}

void debt_owe_bytes(struct tree *tree, struct debt *debt, struct copy *copy,
                    const struct edits *edits)
{
    struct owed_bytes *bytes = &debt->bytes;
    struct node *node = debt->node;
    bytes->base = debt_base(debt);
    if (bytes->copy != copy) {
        if (bytes->copy)
            g_ptr_array_add(tree->backlog->retired, bytes->copy);
        bytes->copy = cache_hold(tree->cache, copy);
        bytes->copy_id = store_id(copy->store);
        bytes->edited = false;
    }
    bytes->size = copy->size;
    g_bytes_unref(bytes->sums);
    bytes->sums = store_sums(copy->store);
    edits_merge(&bytes->edits, edits);
    edits_merge(&bytes->later, edits);
    bytes->overtaken = true;
    g_array_append_val(tree->backlog->unsynced, bytes->copy_id);
    node->version = (struct version){copy->size, node->mtime};
    debt->retry_at = 0;
    debt_touch(tree, debt);
}

void debt_clear_bytes(struct tree *tree, struct debt *debt)
{
    struct owed_bytes *bytes = &debt->bytes;
    if (!bytes->copy_id)
        return;
    debt->node->version = bytes->base;
    if (bytes->copy)
        g_ptr_array_add(tree->backlog->retired, bytes->copy);
    g_bytes_unref(bytes->sums);
    edits_clear(&bytes->edits);
    edits_clear(&bytes->later);
    *bytes = (struct owed_bytes){.overtaken = true};
    node_mark_changed(tree, debt->node);
    debt_touch(tree, debt);
}

void debt_want_fsync(struct tree *tree, struct debt *debt)
{
    if (!debt->wants_fsync)
        debt_touch(tree, debt);
    debt->wants_fsync = true;
}

static void hold_folder(struct tree *tree, GPtrArray *folders, struct node *folder)
{
    if (!folder)
        return;
    struct debt *debt = debt_open(tree, folder);
    debt->holds++;
    g_ptr_array_add(folders, debt);
}

static void replace_folders(struct tree *tree, struct debt *debt, GPtrArray *folders)
{
    g_autoptr(GPtrArray) former = debt->folders;
    debt->folders = folders;
    for (unsigned i = 0; i < former->len; i++) {
        struct debt *folder = former->pdata[i];
        if (--folder->holds == 0)
            debt_touch(tree, folder);
    }
}

static void hold_folders(struct tree *tree, struct debt *debt)
{
    GPtrArray *folders = g_ptr_array_new();
    for (const struct entry *entry = debt->node->entries; entry; entry = entry->next)
        hold_folder(tree, folders, entry->parent);
    for (unsigned i = 0; i < debt->places->len; i++)
        hold_folder(tree, folders, ((struct place *)debt->places->pdata[i])->folder);
    hold_folder(tree, folders, debt->intent.from_folder);
    hold_folder(tree, folders, debt->intent.to_folder);
    replace_folders(tree, debt, folders);
}

static void release(struct tree *tree, struct debt *debt)
{
    struct node *node = debt->node;
    while (debt->places->len > 0)
        remove_place(debt->places->pdata[0]);
    replace_folders(tree, debt, g_ptr_array_new());
    g_queue_unlink(&tree->backlog->debts, &debt->link);
    free_debt(debt);
    node_mark_changed(tree, node);
    node_unref(tree, node);
}

static GBytes *encode_and_free(struct record *record)
{
    GBytes *bytes = record_encode(record);
    record_free(record);
    return bytes;
}

/* Returns whether the journal is to get `row`. */
static bool settle(struct tree *tree, struct debt *debt, struct journal_row *row)
{
    struct node *node = debt->node;
    if (!node->entries && debt->places->len == 0 && !debt->intent.kind)
        debt->attrs = 0; /* there is nothing left to set them on */
    bool owes = debt_owes(debt);
    bool was_recorded = debt->recorded;
    *row = (struct journal_row){.number = node->number};
    if (!owes) {
        debt->owed_at = 0;
        debt->error = 0;
    } else if (debt->owed_at == 0) {
        debt->owed_at = clock_now();
    }
    bool ends = !owes && debt->holds == 0 && !debt->busy && !file_is_local(node);
    /* A new file that was never closed has promised nothing. */
    debt->recorded = !ends && (!S_ISREG(node->mode) || debt->bytes.copy_id || debt->intent.kind ||
                               (owes && debt->places->len > 0));
    if (debt->recorded) {
        row->record = encode_and_free(debt_to_record(debt));
        paid_remove(tree, node);
    } else if (was_recorded && node != tree->root) {
        row->record = encode_and_free(debt_to_paid_record(debt));
        paid_add(tree, node);
    }
    if (ends)
        release(tree, debt);
    return was_recorded || row->record;
}

void debts_record(struct tree *tree)
{
    struct backlog *backlog = tree->backlog;
    if (backlog->touched->len == 0)
        return;
    /* All holds are taken before any debt is freed. Both passes may touch more. */
    for (unsigned i = 0; i < backlog->touched->len; i++)
        hold_folders(tree, backlog->touched->pdata[i]);
    g_autoptr(GArray) rows = g_array_new(FALSE, FALSE, sizeof(struct journal_row));
    for (unsigned i = 0; i < backlog->touched->len; i++) {
        struct debt *debt = backlog->touched->pdata[i];
        debt->touched = false;
        struct journal_row row;
        if (settle(tree, debt, &row))
            g_array_append_val(rows, row);
    }
    g_ptr_array_set_size(backlog->touched, 0);
    journal_append(backlog->journal, (struct journal_row *)rows->data, rows->len);
    sender_wake(tree);
}
