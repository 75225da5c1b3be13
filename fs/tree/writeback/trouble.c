/* Conflicts with other people's changes, and changes that the server refuses. */
#include "fs/tree/writeback/debt.h"

#include "base/log.h"
#include "fs/tree/admin.h"
#include "fs/tree/file.h"

#include <limits.h>
#include <string.h>

#define MOST_LISTED 1000
#define LONGEST_EXTENSION 16

static void clear_trouble(void *element)
{
    struct tree_trouble *trouble = element;
    g_free(trouble->path);
    g_free(trouble->kept_as);
    g_free(trouble->text);
}

GArray *trouble_list_new(void)
{
    GArray *list = g_array_new(FALSE, FALSE, sizeof(struct tree_trouble));
    g_array_set_clear_func(list, clear_trouble);
    return list;
}

/* By the mount's names, and by the server's for folders that the mount no longer has. */
static char *path_in(const struct node *folder, const char *name)
{
    GString *path = g_string_new(name);
    while (folder) {
        struct site site = folder->entries
                               ? (struct site){folder->entries->parent, folder->entries->name}
                               : node_site(folder, NULL);
        if (site.folder) {
            g_string_prepend_c(path, '/');
            g_string_prepend(path, site.name);
        }
        folder = site.folder;
    }
    return g_string_free(path, FALSE);
}

char *trouble_path(const struct debt *debt)
{
    if (debt->node->entries)
        return node_path(debt->node);
    struct site site = node_site(debt->node, NULL);
    return path_in(site.folder, site.name ? site.name : "a removed file");
}

void trouble_note(struct tree *tree, struct node *folder, const char *name, const char *kept_as,
                  const char *text)
{
    struct tree_trouble trouble = {
        .path = path_in(folder, name),
        .kept_as = kept_as ? path_in(folder, kept_as) : NULL,
        .text = g_strdup(text),
    };
    log_warning("%s: %s%s%s", trouble.path, text, kept_as ? "; yours is " : "",
                kept_as ? trouble.kept_as : "");
    GArray *conflicts = tree->backlog->conflicts;
    if (conflicts->len == MOST_LISTED)
        g_array_remove_index(conflicts, 0);
    g_array_append_val(conflicts, trouble);

    if (!folder)
        return;
    folder->dir->listed_at = 0;
    if (folder->dir->absent)
        g_hash_table_remove(folder->dir->absent, name);
    kernel_drop_name(tree, folder, name);
}

/* "report.txt" becomes "report.conflict-20260131-093000.txt". */
static char *conflict_name(const struct node *folder, const char *name)
{
    const char *dot = strrchr(name, '.');
    const char *extension = dot && dot != name && strlen(dot) <= LONGEST_EXTENSION ? dot : "";
    g_autoptr(GDateTime) now = g_date_time_new_now_local();
    g_autofree char *when = g_date_time_format(now, "%Y%m%d-%H%M%S");
    for (unsigned number = 1;; number++) {
        g_autofree char *tail = number == 1
                                    ? g_strdup_printf(".conflict-%s%s", when, extension)
                                    : g_strdup_printf(".conflict-%s-%u%s", when, number, extension);
        size_t stem = MIN(strlen(name) - strlen(extension), NAME_MAX - strlen(tail));
        while (stem > 1 && (name[stem] & 0xC0) == 0x80) /* not within a UTF-8 character */
            stem--;
        g_autofree char *candidate = g_strdup_printf("%.*s%s", (int)stem, name, tail);
        if (!entry_find(folder, candidate) && !name_is_ours(folder, candidate, UINT64_MAX))
            return g_steal_pointer(&candidate);
    }
}

void trouble_step_aside(struct tree *tree, struct node *node, struct node *folder, const char *name)
{
    struct entry *entry = entry_find(folder, name);
    if (!entry || entry->node != node)
        return;
    g_autofree char *kept_as = conflict_name(folder, name);
    trouble_note(tree, folder, name, kept_as,
                 "somebody else changed it on the server meanwhile, so both versions are kept");
    entry_add(tree, folder, kept_as, node);
    entry_remove(tree, entry);
    debt_touch(tree, node->debt);
}

/* What we had not changed in a folder that has gone is gone with it. The rest is made again. */
static void empty_vanished_folder(struct tree *tree, struct node *folder)
{
    while (folder->dir->places && g_hash_table_size(folder->dir->places) > 0) {
        GHashTableIter places;
        void *place = NULL;
        g_hash_table_iter_init(&places, folder->dir->places);
        g_hash_table_iter_next(&places, NULL, &place);
        trouble_vanished(tree, place);
    }
    g_autoptr(GPtrArray) entries = g_ptr_array_copy((GPtrArray *)dir_sorted(folder), NULL, NULL);
    for (unsigned i = 0; i < entries->len; i++) {
        struct entry *entry = entries->pdata[i];
        if (!entry->node->debt) {
            kernel_drop_name(tree, folder, entry->name);
            entry_remove(tree, entry);
        }
    }
    folder->dir->complete = true;
}

void trouble_vanished(struct tree *tree, struct place *place)
{
    struct debt *debt = place->debt;
    struct node *node = debt->node;
    struct entry *entry = place_entry(place);
    place_depart(tree, place);
    if (debt->places->len > 0) {
        if (entry)
            entry_remove(tree, entry);
        return;
    }
    if (S_ISDIR(node->mode))
        empty_vanished_folder(tree, node);
    if (!node->entries) {
        debt_clear_bytes(tree, debt);
        debt->attrs = 0;
    } else if (S_ISDIR(node->mode) || debt->bytes.copy_id || file_is_local(node)) {
        trouble_note(tree, node->entries->parent, node->entries->name, NULL,
                     "somebody else removed it from the server meanwhile; it is made again, with "
                     "your changes");
    } else {
        debt->attrs = 0;
        while (node->entries) {
            trouble_note(
                tree, node->entries->parent, node->entries->name, NULL,
                "somebody else removed it from the server meanwhile, so it is gone here too");
            entry_remove(tree, node->entries);
        }
    }
}

bool trouble_discard(struct tree *tree, struct debt *debt)
{
    struct node *node = debt->node;
    if (!debt->error || debt->busy || debt->places->len == 0 || debt->bytes.half_sent ||
        file_is_open(node))
        return false;
    debt_clear_intent(tree, debt);
    debt_clear_bytes(tree, debt);
    debt->attrs = debt->failures = 0;
    debt->error = 0;
    node->mtime = node->version.mtime;
    file_note_replaced(tree, node, false);
    node_expire(tree, node);
    return true;
}

char *trouble_explain(const struct debt *debt)
{
    if (debt->error == -EBADMSG)
        return g_strdup("its unsent copy is damaged; write it again or remove it, after taking out "
                        "what is left with `landlordctl recover`");
    const char *way_out = "undo the change here";
    if (debt->bytes.half_sent)
        way_out = "copy the file elsewhere and remove it: the server's is half written";
    else if (debt->bytes.copy_id && debt->places->len > 0)
        way_out = "give it up with `landlordctl discard`";
    return g_strdup_printf(
        "the change cannot be sent: %s; it is kept and tried again, so put that right, or %s",
        strerror(-debt->error), way_out);
}

GArray *tree_troubles(struct tree *tree)
{
    TREE_LOCK(tree);
    GArray *list = trouble_list_new();
    for (GList *link = tree->backlog->debts.head; link && list->len < MOST_LISTED;
         link = link->next) {
        const struct debt *debt = link->data;
        if (!debt->error)
            continue;
        struct tree_trouble failure = {trouble_path(debt), NULL, trouble_explain(debt),
                                       debt->error};
        g_array_append_val(list, failure);
    }
    for (unsigned i = 0; i < tree->backlog->conflicts->len; i++) {
        const struct tree_trouble *kept =
            &g_array_index(tree->backlog->conflicts, struct tree_trouble, i);
        struct tree_trouble conflict = {g_strdup(kept->path), g_strdup(kept->kept_as),
                                        g_strdup(kept->text), 0};
        g_array_append_val(list, conflict);
    }
    return list;
}
