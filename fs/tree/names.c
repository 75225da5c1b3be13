/* Making, removing and moving names. Each reply takes effect whether or not anybody still waits. */
#include "fs/tree/names.h"

#include "base/clock.h"
#include "fs/tree/file.h"
#include "fs/tree/fresh.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/defer.h"

#include <limits.h>
#include <string.h>

struct make_errand {
    struct errand errand;
    uint32_t mode;
    const char *target; /* these two lie in the errand's own memory, or on its trail */
    struct node *made;
    char text[];
};

struct rename_errand {
    struct errand errand;
    struct node *new_folder;
    char new_name[NAME_MAX + 1];
};

int names_prepare(struct tree *tree, const struct caller *caller, struct node *folder,
                  const char *name)
{
    if (tree->settings->read_only)
        return -EROFS;
    if (strlen(name) > NAME_MAX)
        return -ENAMETOOLONG;
    int error = errand_wait_to_change(tree, caller, folder);
    return error == -ESTALE && folder->removed ? -ENOENT : error;
}

/* The server knows something about this name that we do not. */
static void note_surprise(struct tree *tree, struct node *folder, const char *name, int error)
{
    if (error != -ENOENT && error != -EEXIST && error != -ENOTDIR && error != -EISDIR &&
        error != -ENOTEMPTY && !backend_is_outage(error))
        return;
    struct entry *entry = entry_find(folder, name);
    if (entry)
        node_expire(tree, entry->node);
    else
        node_expire(tree, folder);
    if (folder->dir->absent && g_hash_table_remove(folder->dir->absent, name))
        kernel_drop_name(tree, folder, name);
}

char *names_temporary(void)
{
    return g_strdup_printf(".landlordfs-%08x%08x.tmp", g_random_int(), g_random_int());
}

void names_learn_from_newcomer(struct tree *tree, const struct backend_attr *attr)
{
    if (attr->known & BACKEND_MTIME && attr->mtime >= 0)
        tree->clock_lead = attr->mtime - clock_wall().tv_sec;
    if (attr->known & BACKEND_UID && !tree->knows_own_uid) {
        tree->knows_own_uid = true;
        tree->own_uid = attr->uid;
    }
}

struct entry *names_note_made(struct errand *errand, const struct backend_reply *reply,
                              uint32_t mode, bool is_new)
{
    struct tree *tree = errand->tree;
    struct node *folder = errand->node;
    if (reply->error)
        note_surprise(tree, folder, errand->name, reply->error);
    if (reply->error || !folder->entries)
        return NULL;

    struct backend_attr attr = reply->attr;
    if (!(attr.known & BACKEND_MODE))
        attr.mode = mode;
    attr.known |= BACKEND_MODE;
    struct entry *entry = attr_observe(errand, folder, errand->name, &attr);
    if (!entry)
        return NULL;
    if (is_new) {
        names_learn_from_newcomer(tree, &attr);
        attr_touch(tree, folder);
        entry->node->atime = entry->node->mtime = entry->node->ctime = folder->mtime;
    }
    node_mark_changed(tree, entry->node);
    return entry;
}

static void made(struct errand *errand, const struct backend_reply *reply)
{
    struct make_errand *make = (struct make_errand *)errand;
    meter_note_trip(&errand->tree->transfer.meter, reply);
    struct entry *entry = names_note_made(errand, reply, make->mode, true);
    if (!entry)
        return;
    struct node *node = make->made = entry->node;
    errand_keep(errand, node);
    if (S_ISDIR(node->mode) && S_ISDIR(make->mode)) {
        node->dir->complete = true;
        node->dir->listed_at = errand->asked_at;
    } else if (S_ISLNK(node->mode) && S_ISLNK(make->mode)) {
        g_free(node->link->target);
        *node->link = (struct link){g_strdup(make->target), errand->asked_at};
        node->own_link = true;
    }
}

static struct make_errand *make_errand_new(struct tree *tree, struct node *folder, const char *name,
                                           const char *target, errand_then *then)
{
    size_t size = strlen(target) + 1;
    struct make_errand *make = errand_new(tree, sizeof *make + size, folder->entries, name, then);
    make->target = memcpy(make->text, target, size);
    errand_changes(&make->errand, folder);
    return make;
}

static int finish_making(struct make_errand *make, const struct caller *caller, struct view *view)
{
    int error = call_wait(&make->errand.call, caller, true);
    if (error == -EINTR) /* it may yet be made, and the kernel takes the name for absent */
        kernel_drop_name(make->errand.tree, make->errand.node, make->errand.name);
    if (!error && !make->made)
        error = -ESTALE;
    if (!error)
        attr_give_out(make->errand.tree, make->made, NULL, view);
    call_release(&make->errand.call);
    return error;
}

int tree_mkdir(struct tree *tree, const struct caller *caller, struct node *folder,
               const char *name, uint32_t mode, struct view *view)
{
    TREE_LOCK(tree);
    if (defers_name(tree, folder, name))
        return defer_make(tree, caller, folder, name, S_IFDIR | (mode & ALLPERMS), NULL, view);
    int error = names_prepare(tree, caller, folder, name);
    if (error)
        return error;
    struct make_errand *make = make_errand_new(tree, folder, name, "", made);
    make->mode = S_IFDIR | (mode & ALLPERMS);
    SUBMIT(&make->errand.call, mkdir, make->errand.path, mode & ALLPERMS);
    return finish_making(make, caller, view);
}

int tree_symlink(struct tree *tree, const struct caller *caller, struct node *folder,
                 const char *name, const char *target, struct view *view)
{
    TREE_LOCK(tree);
    if (defers_name(tree, folder, name))
        return defer_make(tree, caller, folder, name, S_IFLNK | ACCESSPERMS, target, view);
    int error = names_prepare(tree, caller, folder, name);
    if (error)
        return error;
    struct make_errand *make = make_errand_new(tree, folder, name, target, made);
    make->mode = S_IFLNK | ACCESSPERMS;
    SUBMIT(&make->errand.call, symlink, target, make->errand.path);
    return finish_making(make, caller, view);
}

static void linked(struct errand *errand, const struct backend_reply *reply)
{
    struct make_errand *make = (struct make_errand *)errand;
    struct tree *tree = errand->tree;
    struct node *folder = errand->node;
    struct node *node = g_steal_pointer(&make->made);
    if (reply->error)
        note_surprise(tree, folder, errand->name, reply->error);
    if (reply->error || !folder->entries || !node->entries)
        return;
    struct entry *former = entry_find(folder, errand->name);
    if (former && former->node != node)
        entry_remove(tree, g_steal_pointer(&former));
    if (!former)
        entry_add(tree, folder, errand->name, node)->checked_at = errand->asked_at;
    node->links++;
    node->ctime = clock_wall();
    attr_touch(tree, folder);
    make->made = node;
}

static int wait_for_both(struct tree *tree, const struct caller *caller, struct node *goal,
                         const char *name, struct node *origin)
{
    int error;
    do {
        error = errand_wait_for_way(tree, caller, origin);
        if (!error)
            error = names_prepare(tree, caller, goal, name);
    } while (!error && (!origin->entries || !errand_may_start(origin->entries)));
    return error == -ESTALE && origin->removed ? -ENOENT : error;
}

int tree_link(struct tree *tree, const struct caller *caller, struct node *node,
              struct node *folder, const char *name, struct view *view)
{
    TREE_LOCK(tree);
    int error = fresh_links(tree, caller, node);
    if (error)
        return error;
    if (defers_name(tree, folder, name) || defers_node(tree, node))
        return defer_link(tree, caller, node, folder, name, view);
    error = wait_for_both(tree, caller, folder, name, node);
    if (error)
        return error;
    g_autofree char *existing = errand_path_of(node, NULL);
    struct make_errand *make = make_errand_new(tree, folder, name, "", linked);
    make->made = node;
    errand_also_uses(&make->errand, node, NULL);
    errand_changes(&make->errand, node);
    SUBMIT(&make->errand.call, link, existing, make->errand.path);
    return finish_making(make, caller, view);
}

void names_remove_entry(struct tree *tree, struct entry *entry)
{
    struct node *node = entry->node;
    node->removed = !node->entries->next;
    node->links -= node->links > !node->removed;
    node->ctime = clock_wall();
    entry_remove(tree, entry);
}

static void removed(struct errand *errand, const struct backend_reply *reply)
{
    struct entry *entry = entry_find(errand->node, errand->name);
    meter_note_trip(&errand->tree->transfer.meter, reply);
    if (entry && (!reply->error || reply->error == -ENOENT))
        names_remove_entry(errand->tree, entry);
    else
        note_surprise(errand->tree, errand->node, errand->name, reply->error);
    if (!reply->error)
        attr_touch(errand->tree, errand->node);
}

/* Does `step` for the node that has this name, if we know of one. */
static int
with_named(struct tree *tree, const struct caller *caller, struct node *folder, const char *name,
           int (*step)(struct tree *tree, const struct caller *caller, struct node *node))
{
    struct entry *entry = entry_find(folder, name);
    if (!entry)
        return 0;
    struct node *node = node_ref(entry->node);
    int error = step(tree, caller, node);
    node_unref(tree, node);
    return error;
}

static bool is_moving(const struct node *folder, const char *name)
{
    const struct entry *entry = entry_find(folder, name);
    return entry && entry->node->moving;
}

static void move_named(struct errand *errand, const struct node *folder, const char *name)
{
    struct entry *entry = entry_find(folder, name);
    if (entry && !entry->node->moving)
        errand_moves(errand, entry->node);
}

static int remove_name(struct tree *tree, const struct caller *caller, struct node *folder,
                       const char *name, bool is_folder)
{
    if (defers_name(tree, folder, name))
        return defer_remove(tree, caller, folder, name);
    int error = with_named(tree, caller, folder, name, file_prepare_removal);
    while (!error && !(error = names_prepare(tree, caller, folder, name)) &&
           is_moving(folder, name))
        error = transfer_wait(&tree->transfer, caller, false);
    if (error)
        return error;

    struct errand *errand = errand_new(tree, sizeof *errand, folder->entries, name, removed);
    errand_changes(errand, folder);
    move_named(errand, folder, name);
    error = errand_wait_for_quiet(errand, caller);
    if (error) {
        errand_abandon(errand);
        return error;
    }
    if (is_folder)
        SUBMIT(&errand->call, rmdir, errand->path);
    else
        SUBMIT(&errand->call, unlink, errand->path);
    return call_finish(&errand->call, caller, true);
}

int tree_unlink(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name)
{
    TREE_LOCK(tree);
    return remove_name(tree, caller, folder, name, false);
}

int tree_rmdir(struct tree *tree, const struct caller *caller, struct node *folder,
               const char *name)
{
    TREE_LOCK(tree);
    return remove_name(tree, caller, folder, name, true);
}

void names_move_entry(struct tree *tree, struct entry *entry, struct node *folder, const char *name)
{
    struct node *node = entry->node;
    struct entry *replaced = entry_find(folder, name);
    /* Editors save by renaming over the file, and what was pinned is the name. */
    if (replaced && node->pin == RULE_SILENT)
        node_set_pin(tree, node, replaced->node->pin);
    if (replaced)
        names_remove_entry(tree, replaced);
    entry_add(tree, folder, name, node)->checked_at = entry->checked_at;
    entry_remove(tree, entry);
    node->ctime = clock_wall();
    rules_apply(tree, node);
}

static void renamed(struct errand *errand, const struct backend_reply *reply)
{
    struct rename_errand *rename = (struct rename_errand *)errand;
    struct tree *tree = errand->tree;
    struct entry *entry = entry_find(errand->node, errand->name);
    struct entry *replaced = entry_find(rename->new_folder, rename->new_name);
    bool same_file = entry && replaced && entry->node == replaced->node;
    if (reply->error || !entry || same_file || !rename->new_folder->entries) {
        int error = reply->error ? reply->error : -ENOENT;
        note_surprise(tree, errand->node, errand->name, error);
        note_surprise(tree, rename->new_folder, rename->new_name, error);
        return;
    }
    names_move_entry(tree, entry, rename->new_folder, rename->new_name);
    attr_touch(tree, errand->node);
    attr_touch(tree, rename->new_folder);
}

/* A file that takes another's place has its bytes there first. */
static int drain(struct tree *tree, const struct caller *caller, struct node *node)
{
    (void)tree;
    return file_draft(node) ? draft_drain(file_draft(node), caller, true) : 0;
}

int tree_rename(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name, struct node *new_folder, const char *new_name, bool replace)
{
    TREE_LOCK(tree);
    if (defers_name(tree, folder, name) || defers_name(tree, new_folder, new_name))
        return defer_rename(tree, caller, folder, name, new_folder, new_name, replace);
    int error = with_named(tree, caller, folder, name, drain);
    if (!error)
        error = with_named(tree, caller, new_folder, new_name, file_prepare_removal);
    while (!error && !(error = wait_for_both(tree, caller, new_folder, new_name, folder)) &&
           (is_moving(folder, name) || is_moving(new_folder, new_name)))
        error = transfer_wait(&tree->transfer, caller, false);
    if (error)
        return error;

    struct rename_errand *rename = errand_new(tree, sizeof *rename, folder->entries, name, renamed);
    struct errand *errand = &rename->errand;
    rename->new_folder = new_folder;
    g_strlcpy(rename->new_name, new_name, sizeof rename->new_name);
    g_autofree char *to = errand_path_of(new_folder, new_name);
    errand_also_uses(errand, new_folder, NULL);
    errand_changes(errand, folder);
    errand_changes(errand, new_folder);
    move_named(errand, folder, name);
    move_named(errand, new_folder, new_name);
    error = errand_wait_for_quiet(errand, caller);
    if (error) {
        errand_abandon(errand);
        return error;
    }
    SUBMIT(&errand->call, rename, errand->path, to, replace);
    return call_finish(&errand->call, caller, true);
}
