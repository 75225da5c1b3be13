/* Changing a node's size, mode, owner and times. */
#include "fs/tree/file.h"

#include "base/clock.h"
#include "fs/tree/fresh.h"
#include "fs/tree/whole.h"
#include "fs/tree/writeback/debt.h"
#include "fs/tree/writeback/defer.h"

#include <fcntl.h>

/* A copy that was checked this lately is not checked again before its file is given a new mtime. */
#define JUST_CHECKED_SECONDS 1.0

struct setattr_errand {
    struct errand errand;
    struct attr_change change;
};

static struct backend_attr to_send(const struct attr_change *change)
{
    return (struct backend_attr){
        .known = change->which,
        .mode = change->mode & ALLPERMS,
        .uid = change->uid,
        .gid = change->gid,
        .atime = change->atime.tv_sec,
        .mtime = change->mtime.tv_sec,
        .mtime_nsec = (uint32_t)change->mtime.tv_nsec,
        .size = change->size,
    };
}

static void show_change(struct tree *tree, struct node *node, const struct attr_change *change)
{
    struct backend_attr shown = to_send(change);
    shown.known &= BACKEND_MODE | ATTR_OWNER;
    attr_set_ownership(tree, node, &shown);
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
           (!(which & ATTR_OWNER) ||
            (tree->own_uid == 0 && tree->chown_worked && !tree->chown_failed));
}

static int set_through(struct file *file, const struct caller *caller, struct remote *remote,
                       const struct attr_change *change)
{
    struct tree *tree = file->tree;
    /* The remote may be another program's, which may close it while we wait. */
    struct opening opening;
    struct handle *own = file_add_handle(file, false, true, &opening);
    own->remotes[0] = remote_share(remote);
    debts_secure_outcomes(tree);
    int error = file_begin_draft(file, caller);
    if (!error) {
        struct backend_attr attr = to_send(change);
        error = draft_setstat(file->draft, caller, remote, &attr,
                              !is_sure_to_work(tree, file->node, change->which));
    }
    if (!error)
        show_change(tree, file->node, change);
    file_release_own(own);
    return error;
}

/* Opens the file for as long as it takes, so that its copy is checked and then cut to match. */
static int truncate_by_path(struct file *file, const struct caller *caller,
                            const struct attr_change *change)
{
    struct opening opening;
    int error =
        file_open_to_write(file, caller, O_WRONLY | (change->size == 0 ? O_TRUNC : 0), &opening);
    if (error)
        return error;
    if (change->size > 0)
        error = set_through(file, caller, opening.handle->remotes[0], change);
    if (!error)
        error = file_flush(opening.handle, caller, false);
    if (!error && change->size == 0)
        error = whole_store_emptied(opening.handle, caller);
    file_release_own(opening.handle);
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
    if (file_draft(node) && !whole_is_stored(node))
        return;
    bool resized = S_ISREG(node->mode) && reply->attr.size != node->version.size;
    if (!reply->attr.known)
        node_expire(tree, node);
    else if (change->which & ATTR_TIMES && !resized)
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
    int error = change->which & ATTR_TIMES ? check_before_retiming(tree, caller, node) : 0;
    if (!error)
        error = errand_wait_to_change(tree, caller, node);
    if (error == -ESTALE && node->removed) { /* nobody else can see it any more */
        show_change(tree, node, change);
        return 0;
    }
    if (error)
        return error;

    struct setattr_errand *set = errand_new(tree, sizeof *set, node->entries, NULL, was_set);
    struct backend_attr attr = to_send(change);
    set->change = *change;
    errand_changes(&set->errand, node);
    if (change->which & BACKEND_MTIME)
        file_expect_mtime(node, attr.mtime);
    SUBMIT(&set->errand.call, setstat, set->errand.path, &attr, S_ISLNK(node->mode));
    return call_finish(&set->errand.call, caller, true);
}

static int set_on_file(struct tree *tree, const struct caller *caller, struct node *node,
                       struct handle *handle, const struct attr_change *change)
{
    int error = handle ? whole_prepare_resize(handle, caller, change->size) : 0;
    if (error)
        return error;
    struct file *file = file_visit(tree, node);
    struct remote *remote = file_writing_remote(node);
    if (handle && (handle->remotes[0] || handle->remotes[1]))
        remote = handle->remotes[handle->remotes[0] == NULL];
    else if (remote && (remote->error || (change->which & BACKEND_SIZE && node->entries)))
        remote = NULL;

    if (remote)
        error = set_through(file, caller, remote, change);
    else if (change->which & BACKEND_SIZE)
        error = truncate_by_path(file, caller, change);
    else
        error = set_by_path(tree, caller, node, change);
    file_leave(file);
    return error;
}

static int set_on_server(struct tree *tree, const struct caller *caller, struct node *node,
                         struct handle *handle, const struct attr_change *change)
{
    int error = S_ISREG(node->mode) ? set_on_file(tree, caller, node, handle, change)
                                    : set_by_path(tree, caller, node, change);
    if (change->which & ATTR_OWNER) {
        tree->chown_worked |= !error;
        tree->chown_failed |= error == -EPERM || error == -EACCES;
    }
    return error;
}

static int set_size(struct tree *tree, const struct caller *caller, struct node *node,
                    struct handle *handle, uint64_t size)
{
    if (!S_ISREG(node->mode))
        return -EINVAL;
    struct file *file = file_visit(tree, node);
    node->unsynced = true;
    whole_keep_if_removed(file);
    int error = defers_bytes(file) ? defer_resize(file, caller, size, !handle) : -ENOBUFS;
    if (error == -ENOBUFS)
        error = set_on_server(tree, caller, node, handle,
                              &(struct attr_change){.which = BACKEND_SIZE, .size = size});
    file_leave(file);
    return error;
}

/* Only root gives files away, and a program that tries expects to be told at once. */
static bool is_forbidden(const struct tree *tree, const struct node *node,
                         const struct attr_change *change)
{
    uint32_t own_uid = tree->knows_own_uid ? tree->own_uid : node->uid;
    return change->which & BACKEND_UID && change->uid != node->uid && own_uid != 0;
}

static int set_rest(struct tree *tree, const struct caller *caller, struct node *node,
                    const struct attr_change *change)
{
    /* An fchmod has no name to look up again. */
    int error = file_is_open(node) ? 0 : fresh_links(tree, caller, node);
    if (error)
        return error;
    /* Behind writes that go straight to the server, attributes must go the same way. */
    if (!defers_node(tree, node) ||
        (file_writing_remote(node) && !(node->debt && node->debt->attrs)))
        return set_on_server(tree, caller, node, NULL, change);
    if (is_forbidden(tree, node, change))
        return -EPERM;
    show_change(tree, node, change);
    return defer_attrs(tree, caller, node, change->which);
}

int tree_setattr(struct tree *tree, const struct caller *caller, struct node *node,
                 struct handle *handle, const struct attr_change *change, struct view *view)
{
    TREE_LOCK(tree);
    if (tree->settings->read_only)
        return -EROFS;
    struct attr_change rest = *change;
    rest.which &= ~BACKEND_SIZE;
    if ((!(rest.which & BACKEND_UID) || rest.uid == node->uid) &&
        (!(rest.which & BACKEND_GID) || rest.gid == node->gid))
        rest.which &= ~ATTR_OWNER;

    /* SFTP sets both times or neither. Asking for the atime would cost tar round trips for each
     * file. */
    if (rest.which & BACKEND_MTIME && !(rest.which & BACKEND_ATIME)) {
        rest.which |= BACKEND_ATIME;
        rest.atime = node->atime;
    }

    int error =
        change->which & BACKEND_SIZE ? set_size(tree, caller, node, handle, change->size) : 0;
    if (!error && rest.which)
        error = set_rest(tree, caller, node, &rest);
    if (!error)
        attr_view(tree, node, NULL, view);
    return error;
}
