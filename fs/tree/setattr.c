/* Changing a node's size, mode, owner and times. */
#include "fs/tree/file.h"

#include "base/clock.h"
#include "fs/tree/fresh.h"

#include <fcntl.h>

#define OWNER (BACKEND_UID | BACKEND_GID)
#define TIMES (BACKEND_ATIME | BACKEND_MTIME)

/* A copy that was checked this lately is not checked again before its file is given a new mtime. */
#define JUST_CHECKED_SECONDS 1.0

struct setattr_errand {
    struct errand errand;
    struct attr_change change;
};

/* SFTP sets both ids or neither, and both times or neither. */
static struct backend_attr to_send(const struct node *node, const struct attr_change *change)
{
    unsigned which = change->which;
    struct timespec kept = file_draft(node) ? node->mtime : node->version.mtime;
    struct timespec mtime = which & BACKEND_MTIME ? change->mtime : kept;
    return (struct backend_attr){
        .known = which | (which & OWNER ? OWNER : 0) | (which & TIMES ? TIMES : 0),
        .mode = change->mode & ALLPERMS,
        .uid = which & BACKEND_UID ? change->uid : node->uid,
        .gid = which & BACKEND_GID ? change->gid : node->gid,
        .atime = which & BACKEND_ATIME ? change->atime.tv_sec : node->atime.tv_sec,
        .mtime = mtime.tv_sec,
        .mtime_nsec = (uint32_t)mtime.tv_nsec,
        .size = change->size,
    };
}

static void show_change(struct tree *tree, struct node *node, const struct attr_change *change)
{
    struct backend_attr shown = to_send(node, change);
    shown.known &= BACKEND_MODE | OWNER;
    attr_take_own(tree, node, &shown);
    if (change->which & BACKEND_SIZE)
        attr_touch(tree, node);
    if (change->which & BACKEND_ATIME)
        node->atime = change->atime;
    if (change->which & BACKEND_MTIME) {
        node->mtime = change->mtime;
        node->own_time = false;
    }
    node->ctime = clock_wall();
    node_mark_changed(tree, node);
}

/* A refusal that came only at the close would fail programs that expect to shrug it off. */
static bool is_sure_to_work(const struct tree *tree, const struct node *node, unsigned which)
{
    return transfer_backend_state(&tree->transfer).orders_setstat && !(which & BACKEND_SIZE) &&
           !tree->settings->sync_writes && tree->knows_own_uid &&
           (node->uid == tree->own_uid || tree->own_uid == 0) &&
           (!(which & OWNER) || (tree->own_uid == 0 && tree->chown_worked && !tree->chown_failed));
}

/* Ends a handle that the kernel never saw. Without `flush`, other writers must remain. */
static void release_own(struct handle *handle, bool flush)
{
    handle->told = true;
    handle->pages--; /* no pages were dropped for it */
    if (flush)
        file_release(handle);
    else
        file_remove_handle(handle);
}

static int set_through(struct file *file, const struct caller *caller, struct remote *remote,
                       const struct attr_change *change)
{
    struct tree *tree = file->tree;
    /* The remote may be another program's, which may close it while we wait. */
    struct opening opening;
    struct handle *own = file_add_handle(file, false, true, &opening);
    own->remotes[0] = remote_share(remote);
    int error = file_begin_draft(file, caller);
    if (!error) {
        struct backend_attr attr = to_send(file->node, change);
        error = draft_setstat(file->draft, caller, remote, &attr,
                              !is_sure_to_work(tree, file->node, change->which));
    }
    if (!error)
        show_change(tree, file->node, change);
    release_own(own, file->writers == 1);
    return error;
}

/* Opens the file for as long as it takes, so that its copy is checked and then cut to match. */
static int truncate_by_path(struct file *file, const struct caller *caller,
                            const struct attr_change *change)
{
    struct attr_change rest = *change;
    if (change->size == 0)
        rest.which &= ~BACKEND_SIZE;
    struct opening opening;
    int error =
        file_open_to_write(file, caller, O_WRONLY | (change->size == 0 ? O_TRUNC : 0), &opening);
    if (error)
        return error;
    if (rest.which)
        error = set_through(file, caller, opening.handle->remotes[0], &rest);
    if (!error)
        error = file_flush(opening.handle, caller, false);
    release_own(opening.handle, true);
    return error;
}

static void was_set(struct errand *errand, const struct backend_reply *reply)
{
    const struct attr_change *change = &((struct setattr_errand *)errand)->change;
    struct tree *tree = errand->tree;
    struct node *node = errand->node;
    meter_note_trip(&tree->transfer.meter, reply);
    if (reply->error == -ENOENT) {
        node_expire(tree, node);
        errand->call.error = -ESTALE;
    }
    if (reply->error)
        return;
    show_change(tree, node, change);
    if (file_draft(node))
        return;
    bool resized = S_ISREG(node->mode) && reply->attr.size != node->version.size;
    if (!reply->attr.known)
        node_expire(tree, node);
    else if (change->which & TIMES && !resized)
        attr_take_own(tree, node, &reply->attr);
    else
        attr_take(tree, node, &reply->attr);
}

/* A new mtime would hide a change that we have not seen, and make a stale copy look valid. */
static int check_before_retiming(struct tree *tree, const struct caller *caller, struct node *node)
{
    if (!node->copy || !node->entries ||
        is_fresh(node->entries->checked_at, JUST_CHECKED_SECONDS, caller))
        return 0;
    node->entries->checked_at = 0;
    return fresh_node(tree, caller, node);
}

static int set_by_path(struct tree *tree, const struct caller *caller, struct node *node,
                       const struct attr_change *change)
{
    int error = change->which & TIMES ? check_before_retiming(tree, caller, node) : 0;
    if (!error)
        error = errand_wait_for_way(tree, caller, node);
    if (error == -ESTALE && node->removed) { /* nobody else can see it any more */
        show_change(tree, node, change);
        return 0;
    }
    if (error)
        return error;

    struct setattr_errand *set = errand_new(tree, sizeof *set, node->entries, NULL, was_set);
    struct backend_attr attr = to_send(node, change);
    set->change = *change;
    errand_changes(&set->errand, node);
    if (change->which & BACKEND_MTIME && S_ISREG(node->mode) && node->file && node->file->content)
        content_expect_mtime(node->file->content, attr.mtime);
    SUBMIT(&set->errand.call, setstat, set->errand.path, &attr, S_ISLNK(node->mode));
    return call_finish(&set->errand.call, caller, true);
}

static int set_on_file(struct tree *tree, const struct caller *caller, struct node *node,
                       const struct handle *handle, const struct attr_change *change)
{
    struct file *file = file_visit(tree, node);
    struct remote *remote = file_writing_remote(file);
    if (handle && handle->writes)
        remote = handle->remotes[handle->remotes[0] == NULL];
    else if (remote && (remote->error || (change->which & BACKEND_SIZE && node->entries)))
        remote = NULL;

    int error;
    if (remote)
        error = set_through(file, caller, remote, change);
    else if (change->which & BACKEND_SIZE)
        error = truncate_by_path(file, caller, change);
    else
        error = set_by_path(tree, caller, node, change);
    file_leave(file);
    return error;
}

int tree_setattr(struct tree *tree, const struct caller *caller, struct node *node,
                 struct handle *handle, const struct attr_change *change, struct view *view)
{
    TREE_LOCK(tree);
    if (tree->settings->read_only)
        return -EROFS;
    struct attr_change needed = *change;
    if (needed.which & BACKEND_UID && needed.uid == node->uid)
        needed.which &= ~BACKEND_UID;
    if (needed.which & BACKEND_GID && needed.gid == node->gid)
        needed.which &= ~BACKEND_GID;

    int error = 0;
    if (needed.which && S_ISREG(node->mode))
        error = set_on_file(tree, caller, node, handle, &needed);
    else if (needed.which)
        error = needed.which & BACKEND_SIZE ? -EINVAL : set_by_path(tree, caller, node, &needed);
    if (needed.which & OWNER) {
        tree->chown_worked |= !error;
        tree->chown_failed |= error == -EPERM || error == -EACCES;
    }
    if (!error)
        attr_view(tree, node, NULL, view);
    return error;
}
