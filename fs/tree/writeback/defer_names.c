/* Changes to names and attributes that are made here first. */
#include "fs/tree/writeback/defer.h"

#include "base/clock.h"
#include "fs/tree/fresh.h"
#include "fs/tree/names.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/sender.h"

#include <limits.h>
#include <math.h>
#include <string.h>

bool defers_node(const struct tree *tree, const struct node *node)
{
    return tree->settings->writeback || node->debt;
}

bool defers_name(const struct tree *tree, const struct node *folder, const char *name)
{
    const struct entry *entry = entry_find(folder, name);
    return tree->settings->writeback || (entry && entry->node->debt) ||
           name_is_ours(folder, name, UINT64_MAX);
}

/* Commits what was recorded. Without `writeback`, waits until the server has `node`. */
static int conclude(struct tree *tree, const struct caller *caller, struct node *node)
{
    node_ref(node);
    int error = debts_commit(tree);
    if (!error && !tree->settings->writeback)
        error = sender_wait_for(tree, caller, node, true);
    node_unref(tree, node);
    return error;
}

static int check_folder(const struct tree *tree, const struct node *folder, const char *name)
{
    if (tree->settings->read_only)
        return -EROFS;
    if (strlen(name) > NAME_MAX)
        return -ENAMETOOLONG;
    if (!folder->entries)
        return folder->removed ? -ENOENT : -ESTALE;
    return 0;
}

/* No reply is overtaken by this: those about the names that we owe are ignored anyway. */
static void touch_folder(struct tree *tree, struct node *folder)
{
    folder->mtime = folder->ctime = clock_wall();
    folder->own_time = true;
    node_mark_unsaved(tree, folder);
    struct debt *debt = debt_open(tree, folder);
    if (debt->attrs & ATTR_TIMES)
        debt_touch(tree, debt);
}

static struct debt *reopen(struct tree *tree, struct node *node)
{
    struct debt *debt = debt_open(tree, node);
    debt->retry_at = 0;
    debt_touch(tree, debt);
    return debt;
}

int defer_new_node(struct tree *tree, struct node *folder, const char *name, uint32_t mode,
                   struct node **node)
{
    int error = check_folder(tree, folder, name);
    if (error || entry_find(folder, name))
        return error ? error : -EEXIST;
    touch_folder(tree, folder);
    struct node *made = node_new(tree, node_number_for(folder, name), mode);
    debt_open(tree, made);
    entry_add(tree, folder, name, made);
    made->uid = tree->knows_own_uid ? tree->own_uid : folder->uid;
    made->gid = folder->gid;
    made->atime = made->mtime = made->ctime = folder->mtime;
    node_mark_changed(tree, made);
    *node = made;
    return 0;
}

int defer_make(struct tree *tree, const struct caller *caller, struct node *folder,
               const char *name, uint32_t mode, const char *target, struct view *view)
{
    struct node *node;
    int error = defer_new_node(tree, folder, name, mode, &node);
    if (error)
        return error;
    if (S_ISDIR(mode)) {
        node->mode |= folder->mode & S_ISGID;
        node->dir->complete = node->own_time = true;
    } else {
        node->link->target = g_strdup(target);
        node->version.size = strlen(target);
        node->own_link = true;
    }
    error = conclude(tree, caller, node);
    if (!error)
        attr_give_out(tree, node, NULL, view);
    node_unref(tree, node);
    return error;
}

int defer_link(struct tree *tree, const struct caller *caller, struct node *node,
               struct node *folder, const char *name, struct view *view)
{
    int error = check_folder(tree, folder, name);
    if (!error && !node->entries)
        error = node->removed ? -ENOENT : -ESTALE;
    if (error || entry_find(folder, name))
        return error ? error : -EEXIST;
    touch_folder(tree, folder);
    reopen(tree, node);
    entry_add(tree, folder, name, node);
    node->links++;
    node->ctime = folder->mtime;
    node_mark_changed(tree, node);
    error = conclude(tree, caller, node);
    if (!error)
        attr_give_out(tree, node, NULL, view);
    return error;
}

/* Does the waiting that the loss of a name needs: readers must go on, and a folder must be empty.
 */
static int prepare_removal(struct tree *tree, const struct caller *caller, struct node *folder,
                           const char *name)
{
    struct entry *entry = entry_find(folder, name);
    if (!entry)
        return 0;
    struct node *node = node_ref(entry->node);
    int error = S_ISDIR(node->mode) ? fresh_list(tree, caller, node)
                                    : file_prepare_removal(tree, caller, node);
    node_unref(tree, node);
    return error;
}

static bool is_full_folder(const struct entry *entry)
{
    return entry && S_ISDIR(entry->node->mode) &&
           (!entry->node->dir->complete || g_hash_table_size(entry->node->dir->entries) > 0);
}

/* Makes the debt ready for the entry's removal. */
static void forgive(struct tree *tree, const struct entry *entry)
{
    struct node *node = entry->node;
    struct debt *debt = reopen(tree, node);
    /* Under a name that we do not know of, its bytes may still be wanted. */
    if (node->entries->next || (node->links > 1 && debt->places->len > 0 && !S_ISDIR(node->mode)))
        return;
    debt_clear_bytes(tree, debt);
    debt->attrs &=
        S_ISDIR(node->mode) && debt->places->len > 0 && debt->holds > 0 ? BACKEND_MODE : 0;
}

int defer_remove(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name)
{
    int error = prepare_removal(tree, caller, folder, name);
    if (!error)
        error = check_folder(tree, folder, name);
    struct entry *entry = error ? NULL : entry_find(folder, name);
    if (!entry || is_full_folder(entry))
        return error ? error : entry ? -ENOTEMPTY : -ENOENT;
    struct node *node = entry->node;
    touch_folder(tree, folder);
    forgive(tree, entry);
    names_remove_entry(tree, entry);
    return conclude(tree, caller, node);
}

/* A file that moves has its bytes in the journal first. If it `replaces` one, they are a save. */
static int seal_named(struct tree *tree, const struct caller *caller, const struct node *folder,
                      const char *name, bool replaces)
{
    struct entry *entry = entry_find(folder, name);
    if (!entry || !file_draft(entry->node))
        return 0;
    struct file *file = file_visit(tree, entry->node);
    int error =
        file->local ? defer_seal(file, caller, replaces) : draft_drain(file->draft, caller, true);
    file_leave(file);
    return error;
}

/* The server has lacked a version of this name for as long as the one that is replaced waited. */
static void inherit_age(struct debt *heir, const struct debt *replaced)
{
    if (!replaced || !replaced->bytes.copy_id || replaced->packed || replaced->owed_at == 0)
        return;
    heir->owed_at = heir->owed_at == 0 ? replaced->owed_at : fmin(heir->owed_at, replaced->owed_at);
    heir->offered_at = replaced->offered_at;
}

int defer_rename(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, struct node *new_folder, const char *new_name, bool replace)
{
    if (entry_find(new_folder, new_name))
        sender_offer(tree, entry_find(new_folder, new_name)->node);
    int error = seal_named(tree, caller, folder, name, entry_find(new_folder, new_name) != NULL);
    if (!error)
        error = prepare_removal(tree, caller, new_folder, new_name);
    if (!error)
        error = check_folder(tree, new_folder, new_name);
    if (error)
        return error;
    struct entry *entry = entry_find(folder, name);
    struct entry *replaced = entry_find(new_folder, new_name);
    if (!entry || (replaced && !replace))
        return entry ? -EEXIST : -ENOENT;
    if (replaced && replaced->node == entry->node)
        return 0;
    if (is_full_folder(replaced) || node_is_within(new_folder, entry->node))
        return is_full_folder(replaced) ? -ENOTEMPTY : -EINVAL;

    struct node *node = entry->node;
    touch_folder(tree, folder);
    touch_folder(tree, new_folder);
    reopen(tree, node);
    if (replaced) {
        inherit_age(node->debt, replaced->node->debt);
        forgive(tree, replaced);
    }
    names_move_entry(tree, entry, new_folder, new_name);
    node_mark_changed(tree, node);
    return conclude(tree, caller, node);
}

int defer_attrs(struct tree *tree, const struct caller *caller, struct node *node, unsigned which)
{
    if (!node->entries)
        return node->removed ? 0 : -ESTALE;
    struct debt *debt = reopen(tree, node);
    debt->attrs |= which;
    debt->attrs_again |= which;
    if (which & BACKEND_MODE)
        debt->opened_up = false;
    if (!file_is_local(node))
        return conclude(tree, caller, node);
    return debts_commit(tree);
}
