#include "fs/tree/attr.h"

#include "base/clock.h"
#include "fs/tree/file.h"
#include "fs/tree/writeback/debt.h"

#include <math.h>
#include <stdlib.h>

/* Programs size their buffers by it, and each read or write is a trip through the kernel. */
#define PREFERRED_IO 131072
/* How far a folder's time may lie from that of our last change in it, and still be that change's.
 */
#define OWN_TIME_SECONDS 2
/* How long the kernel may keep what the server has not yet agreed to. */
#define OWED_SECONDS 1.0

bool is_fresh(double asked_at, double timeout, const struct caller *caller)
{
    return asked_at > 0 &&
           (clock_now() - asked_at < timeout || (caller && asked_at >= caller->since));
}

static struct version known_version(const struct node *node, const struct backend_attr *attr)
{
    struct version version = node->version;
    if (attr->known & BACKEND_SIZE)
        version.size = attr->size;
    if (attr->known & BACKEND_MTIME)
        version.mtime = version_of(attr).mtime;
    return version;
}

bool attr_is_news(const struct node *node, const struct backend_attr *attr)
{
    return !version_equal(node->version, known_version(node, attr));
}

void attr_set_ownership(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    uint32_t mode =
        attr->known & BACKEND_MODE ? (node->mode & S_IFMT) | (attr->mode & ALLPERMS) : node->mode;
    uint32_t uid = attr->known & BACKEND_UID ? attr->uid : node->uid;
    uint32_t gid = attr->known & BACKEND_GID ? attr->gid : node->gid;
    uint32_t links = attr->known & BACKEND_LINKS ? MAX(attr->links, 1) : node->links;
    if (mode == node->mode && uid == node->uid && gid == node->gid && links == node->links)
        return;
    bool less_readable = node->mode & ~mode & (S_IRUSR | S_IRGRP | S_IROTH);
    if (node->copy && (less_readable || uid != node->uid || gid != node->gid))
        node->ask_access = true;
    node->mode = mode;
    node->uid = uid;
    node->gid = gid;
    node->links = links;
    node_mark_unsaved(tree, node);
}

/* What we still owe the server is as we say. */
static void take_ownership(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    struct backend_attr believed = *attr;
    if (node->debt)
        believed.known &= ~(node->debt->attrs | BACKEND_LINKS);
    if (node->removed) /* and what was set on a file that we removed is never sent */
        believed.known &= ~(BACKEND_MODE | ATTR_OWNER);
    attr_set_ownership(tree, node, &believed);
}

void attr_take_own(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    take_ownership(tree, node, attr);
    node->version = known_version(node, attr);
    node_mark_unsaved(tree, node);
}

static bool is_own_time(const struct tree *tree, const struct node *node, struct version version)
{
    double lead = (double)version.mtime.tv_sec - (double)node->mtime.tv_sec;
    return node->own_time && fabs(lead - (double)tree->clock_lead) <= OWN_TIME_SECONDS;
}

static void take_in_place(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    take_ownership(tree, node, attr);
    if (attr->known & BACKEND_SIZE)
        node->sizeless = false;
    if (attr->known & BACKEND_MTIME)
        node->timeless = false;
    if (!attr_is_news(node, attr))
        return;

    struct version before = node->version;
    node->version = known_version(node, attr);
    if (!is_own_time(tree, node, node->version))
        node->mtime = node->ctime = node->version.mtime;
    node->own_time = false;
    node->atime = attr->known & BACKEND_ATIME ? (struct timespec){attr->atime, 0} : node->mtime;
    node_mark_unsaved(tree, node);
    if (S_ISREG(node->mode))
        file_note_replaced(tree, node, node->version.size > before.size);
    else if (S_ISLNK(node->mode))
        node->link->read_at = 0;
}

static void describe_newcomer(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    if (!(attr->known & BACKEND_MODE))
        node->mode = (node->mode & S_IFMT) | (S_ISREG(node->mode) ? 0644 : 0755);
    node->sizeless = node->timeless = true;
    take_in_place(tree, node, attr);
    node_mark_unsaved(tree, node);
}

void attr_take(struct tree *tree, struct node *node, const struct backend_attr *attr)
{
    /* An empty file has no bytes to mix up, and is often a lock, which must stay on one node. */
    if (file_has_only_readers(node) && attr_is_news(node, attr) && node->version.size > 0 &&
        node->entries && !node->entries->next && !node->debt)
        describe_newcomer(tree, file_supersede(tree, node), attr);
    else
        take_in_place(tree, node, attr);
}

static struct entry *add_newcomer(const struct errand *errand, struct node *folder,
                                  const char *name, const struct backend_attr *attr)
{
    struct tree *tree = errand->tree;
    struct node *node = node_new(tree, node_number_for(folder, name), attr->mode);
    struct entry *entry = entry_add(tree, folder, name, node);
    describe_newcomer(tree, node, attr);
    entry->checked_at = errand->asked_at;
    node_unref(tree, node);
    return entry;
}

/* Whether we know better than the errand's reply, or are about to. */
static bool is_outranked(const struct errand *errand, const struct entry *entry)
{
    const struct node *node = entry->node;
    const struct draft *draft = file_draft(node);
    return entry->checked_at > errand->asked_at || errand_is_overtaken(errand, node) ||
           node->debt || (draft && !draft_is_settled(draft));
}

struct entry *attr_observe(const struct errand *errand, struct node *folder, const char *name,
                           const struct backend_attr *attr)
{
    struct tree *tree = errand->tree;
    const struct place *place = folder ? place_find(folder, name) : NULL;
    if (place && S_ISREG(place->debt->node->mode) && S_ISREG(attr->mode) &&
        attr->known & BACKEND_LINKS)
        debt_note_links(place->debt, attr->links, errand->changes);
    struct entry *entry = folder ? entry_find(folder, name) : tree->root->entries;
    if (!entry)
        return name_is_ours(folder, name, errand->changes)
                   ? NULL
                   : add_newcomer(errand, folder, name, attr);
    struct node *node = entry->node;
    if (is_outranked(errand, entry)) {
        entry->checked_at = fmax(entry->checked_at, errand->asked_at);
        return entry;
    }

    bool news = S_ISREG(node->mode) && attr_is_news(node, attr);
    bool other_type = folder && (attr->mode & S_IFMT) != (node->mode & S_IFMT);
    bool written = file_writing_remote(node) != NULL;
    if (written)
        node->file->hidden = false;
    /* Only a look at the file that our writers have tells whether the name still leads to it. */
    if (news && written && !errand->after_writer) {
        entry->checked_at = 0;
        return entry;
    }
    /* One name of several that changed may have been replaced, and nothing here could tell. */
    if (other_type || (news && (written || node->entries->next))) {
        entry_remove(tree, entry);
        return add_newcomer(errand, folder, name, attr);
    }
    attr_take(tree, node, attr);
    entry->checked_at = errand->asked_at;
    return entry;
}

bool attr_observe_absence(const struct errand *errand, struct entry *entry)
{
    const struct node *node = entry->node;
    if (!entry->parent || is_outranked(errand, entry) ||
        (file_has_writers(node) && (node->file->hidden || !errand->after_writer)))
        return false;
    entry_remove(errand->tree, entry);
    return true;
}

void attr_touch(struct tree *tree, struct node *node)
{
    node->mtime = node->ctime = clock_wall();
    node->own_time = S_ISDIR(node->mode);
    node_mark_changed(tree, node);
}

void attr_view(const struct tree *tree, const struct node *node, const struct entry *entry,
               struct view *view)
{
    uint64_t size = file_size(node);
    /* A folder's 1 tells programs that its links are not counted. */
    uint32_t links = S_ISDIR(node->mode) ? 1 : node->links;
    *view = (struct view){
        .node = (struct node *)node,
        .stat =
            {
                .st_ino = node->number,
                .st_mode = node->mode,
                .st_nlink = node->removed ? 0 : links,
                .st_uid = node->uid,
                .st_gid = node->gid,
                .st_size = (off_t)size,
                .st_blksize = PREFERRED_IO,
                .st_blocks = (blkcnt_t)(size / S_BLKSIZE + (size % S_BLKSIZE != 0)),
                .st_atim = node->atime,
                .st_mtim = node->mtime,
                .st_ctim = node->ctime,
            },
    };
    entry = entry ? entry : node->entries;
    if (entry && node->debt)
        view->valid_for = fmin(tree->settings->attr_timeout, OWED_SECONDS);
    else if (entry && entry->checked_at > 0)
        view->valid_for = fmax(entry->checked_at + tree->settings->attr_timeout - clock_now(), 0);
}

void attr_give_out(const struct tree *tree, struct node *node, const struct entry *entry,
                   struct view *view)
{
    attr_view(tree, node, entry, view);
    if (node->lookups++ == 0)
        node_ref(node);
}
