/* The operations that only look at names and attributes. */
#include "fs/tree/file.h"
#include "fs/tree/fresh.h"

#include "base/clock.h"

#include <limits.h>
#include <string.h>

/* What df shows for a server that does not say: so much that no program holds back. */
#define ASSUMED_BLOCK 4096
#define ASSUMED_BLOCKS (UINT64_C(1) << 28)
#define ASSUMED_FILES (UINT64_C(1) << 30)
/* Free space changes with every write, so it is trusted only briefly. */
#define SPACE_SECONDS 1.0

/* How long a look at the top folder waits for the server, in seconds and in round trips. */
#define TOP_SECONDS 0.5
#define TOP_TRIPS 4

struct hasty_caller {
    struct caller caller;
    double until;
};

int tree_lookup(struct tree *tree, const struct caller *caller, struct node *folder,
                const char *name, struct view *view)
{
    TREE_LOCK(tree);
    struct entry *entry = NULL;
    int error = fresh_lookup(tree, caller, folder, name, &entry);
    if (error == -ENOENT) {
        *view = (struct view){.valid_for = fresh_note_absent(tree, folder, name)};
        return 0;
    }
    if (!error)
        attr_give_out(tree, entry->node, entry, view);
    return error;
}

void tree_forget(struct tree *tree, struct node *node, uint64_t times)
{
    TREE_LOCK(tree);
    if (node->lookups == 0)
        return;
    node->lookups -= MIN(times, node->lookups);
    if (node->lookups == 0)
        node_unref(tree, node);
}

static bool ran_out(const struct caller *caller, bool firmly)
{
    (void)firmly;
    return clock_now() > ((const struct hasty_caller *)caller)->until;
}

/* umount, df, shells and landlordctl all look at the top, and must not hang with the link. */
static int check_top(struct tree *tree, const struct caller *caller)
{
    struct hasty_caller hasty = {
        .caller = {ran_out, caller->since, caller->id},
        .until = clock_now() + TOP_SECONDS + TOP_TRIPS * tree->transfer.meter.latency,
    };
    int error = fresh_node(tree, &hasty.caller, tree->root);
    return error == -EINTR || error == -ENOENT ? 0 : error;
}

int tree_getattr(struct tree *tree, const struct caller *caller, struct node *node,
                 struct view *view)
{
    TREE_LOCK(tree);
    int error = node == tree->root ? check_top(tree, caller) : fresh_node(tree, caller, node);
    if (!error && !node->entries && file_is_open(node))
        error = file_follow_growth(tree, caller, node);
    else if (!error && !node->entries && !node->removed)
        error = S_ISDIR(node->mode) && node->dir->listings ? 0 : -ESTALE;
    if (!error)
        attr_view(tree, node, NULL, view);
    return error;
}

static unsigned least_depth(const struct node *node)
{
    unsigned least = node->entries ? UINT_MAX : 0;
    for (const struct entry *entry = node->entries; entry; entry = entry->next) {
        unsigned depth = 0;
        for (const struct node *above = node_parent(entry->parent); above;
             above = node_parent(above))
            depth++;
        least = MIN(least, depth);
    }
    return least;
}

/*
 * A ".." after a name is refused outright: that name may itself be a link, and then counting would
 * not tell where the ".." leads.
 */
static bool stays_within(const char *target, unsigned depth)
{
    if (target[0] == '/')
        return false;
    g_auto(GStrv) names = g_strsplit(target, "/", -1);
    for (char **name = names; *name; name++) {
        if (strcmp(*name, "..") == 0 && depth-- == 0)
            return false;
        if (**name && strcmp(*name, ".") != 0 && strcmp(*name, "..") != 0)
            depth = 0;
    }
    return true;
}

int tree_readlink(struct tree *tree, const struct caller *caller, struct node *node, char **target)
{
    TREE_LOCK(tree);
    int error = S_ISLNK(node->mode) ? fresh_target(tree, caller, node) : -EINVAL;
    if (error)
        return error;
    if (tree->settings->contain_symlinks && !node->own_link &&
        !stays_within(node->link->target, least_depth(node)))
        return -EPERM;
    *target = g_strdup(node->link->target);
    return 0;
}

static void measured_space(struct errand *errand, const struct backend_reply *reply)
{
    if (!reply->error)
        errand->tree->space = reply->space;
    errand->tree->space_at = errand->asked_at;
}

int tree_statfs(struct tree *tree, const struct caller *caller, struct statvfs *space)
{
    TREE_LOCK(tree);
    if (!is_fresh(tree->space_at, MIN(SPACE_SECONDS, tree->settings->attr_timeout), caller)) {
        struct errand *errand =
            errand_new(tree, sizeof *errand, tree->root->entries, NULL, measured_space);
        SUBMIT(&errand->call, statfs, errand->path);
        if (call_finish(&errand->call, caller, false) == -EINTR)
            return -EINTR;
    }
    struct backend_space known = tree->space;
    if (known.block_size == 0)
        known = (struct backend_space){ASSUMED_BLOCK,  ASSUMED_BLOCKS, ASSUMED_BLOCKS,
                                       ASSUMED_BLOCKS, ASSUMED_FILES,  ASSUMED_FILES};
    *space = (struct statvfs){
        .f_bsize = known.block_size,
        .f_frsize = known.block_size,
        .f_blocks = known.blocks,
        .f_bfree = known.blocks_free,
        .f_bavail = known.blocks_available,
        .f_files = known.files,
        .f_ffree = known.files_free,
        .f_favail = known.files_free,
        .f_namemax = NAME_MAX,
    };
    return 0;
}
