/* The steps that make, move and remove names, or set attributes. */
#include "fs/tree/writeback/step.h"

#include "base/clock.h"
#include "fs/tree/file.h"
#include "fs/tree/names.h"
#include "fs/tree/writeback/plan.h"

#include <string.h>

#define MOST_REFUSALS 6

struct readlink_call {
    struct call call;
    const char *expected;
};

/* The place that the step starts from, unless it has been found to be gone meanwhile. */
static struct place *origin(const struct step *step)
{
    const struct intent *intent = step->intent;
    struct place *place =
        intent->from_folder ? place_find(intent->from_folder, intent->from_name) : NULL;
    return place && place->debt == step->debt ? place : NULL;
}

static void leave_origin(struct step *step)
{
    if (origin(step))
        place_depart(step->tree, origin(step));
}

/* A folder that is there already, by our own lost request or by somebody else's, will do. */
static int adopt_folder(struct step *step)
{
    struct backend_attr attr;
    int error = step_lstat(step, step->to, &attr);
    if (error || !S_ISDIR(attr.mode))
        return error ? error : -EEXIST;
    step_arrive(step, &attr);
    step->node->dir->listed_at = 0;
    return 0;
}

int step_mkdir(struct step *step)
{
    struct backend_attr sent = step_attr(step, BACKEND_MODE);
    struct backend_attr attr;
    struct call *call = step_call(step);
    double asked_at = clock_now();
    SUBMIT(call, mkdir, step->to, sent.mode);
    int error = step_finish(call, &attr);
    if (error == -EEXIST && (error = adopt_folder(step)) == 0)
        return 0;
    if (error)
        return step_cope(step, error);
    names_learn_from_newcomer(step->tree, &attr);
    step_note_attrs_set(step, &sent, BACKEND_MODE);
    step_arrive(step, &attr);
    step->node->dir->listed_at = asked_at;
    return 0;
}

static void compare_target(struct call *call, const struct backend_reply *reply)
{
    if (reply->error == -EINVAL ||
        (!reply->error && strcmp(reply->target, ((struct readlink_call *)call)->expected) != 0))
        call->error = -EEXIST;
}

static int adopt_link(struct step *step)
{
    struct readlink_call *read =
        call_new(&step->tree->transfer, sizeof *read, compare_target, NULL);
    g_autofree char *target = g_strdup(step->node->link->target);
    read->expected = target;
    SUBMIT(&read->call, readlink, step->to);
    int error = step_finish(&read->call, NULL);
    if (!error)
        step_arrive(step, NULL);
    return error;
}

int step_symlink(struct step *step)
{
    struct backend_attr attr;
    struct call *call = step_call(step);
    SUBMIT(call, symlink, step->node->link->target, step->to);
    int error = step_finish(call, &attr);
    if (!error)
        step_arrive(step, &attr);
    if (error == -EEXIST)
        error = adopt_link(step);
    return error ? step_cope(step, error) : 0;
}

static int cope_with_either_end(struct step *step, int error)
{
    struct backend_attr attr;
    if ((error != -ENOENT && error != -ENOTDIR) || step_lstat(step, step->from, &attr) != -ENOENT)
        return step_cope(step, error);
    if (origin(step))
        trouble_vanished(step->tree, origin(step));
    return 0;
}

int step_link(struct step *step)
{
    struct call *call = step_call(step);
    SUBMIT(call, link, step->from, step->to);
    int error = step_finish(call, NULL);
    if (error)
        return cope_with_either_end(step, error);
    step_arrive(step, NULL);
    return 0;
}

int step_rename(struct step *step)
{
    int error = step_move_to_goal(step, step->from);
    if (error)
        return error > 0 ? 0 : cope_with_either_end(step, error);
    step_arrive(step, NULL);
    leave_origin(step);
    return 0;
}

/*
 * A removal or an attribute that is refused cannot be undone in the mount, and holds none of the
 * user's bytes. So it is given up in the end, where anything else is kept for ever.
 */
static bool is_hopeless(const struct step *step, int error)
{
    return (error == -EACCES || error == -EPERM || error == -EROFS) &&
           step->debt->failures + 1 >= MOST_REFUSALS;
}

int step_remove(struct step *step)
{
    const struct intent *intent = step->intent;
    struct backend_attr attr;
    uint64_t changes = step->tree->changes;
    int error = step_lstat(step, step->from, &attr);
    if (!error && !step_is_unchanged(step->debt, &attr))
        error = step_is_overtaken(step->debt, changes) ? -EAGAIN : -ENOTEMPTY;
    if (!error && origin(step) && place_entry(origin(step))) /* it was given the name back */
        return 0;
    if (!error) {
        struct call *call = step_call(step);
        if (S_ISDIR(attr.mode))
            SUBMIT(call, rmdir, step->from);
        else
            SUBMIT(call, unlink, step->from);
        error = step_finish(call, NULL);
    }
    if (is_hopeless(step, error))
        trouble_note(step->tree, intent->from_folder, intent->from_name, NULL,
                     "the server does not let you remove it, so it is back");
    else if (error == -ENOTEMPTY)
        trouble_note(step->tree, intent->from_folder, intent->from_name, NULL,
                     "somebody else changed it on the server meanwhile, so it was not removed");
    else if (error && error != -ENOENT)
        return error;
    leave_origin(step);
    return 0;
}

int step_attrs(struct step *step)
{
    struct node *node = step->node;
    unsigned which = plan_due_attrs(step->debt);
    struct backend_attr sent = step_attr(step, which);
    struct backend_attr attr;
    int error = S_ISREG(node->mode) && which & ATTR_TIMES ? step_lstat(step, step->from, &attr) : 1;
    /* Our time on somebody else's newer file would hide their change from everybody. */
    bool foreign = error == 0 && !step_is_unchanged(step->debt, &attr);
    if (foreign)
        sent.known &= ~ATTR_TIMES;
    if (error >= 0 && sent.known) {
        if (sent.known & ATTR_TIMES)
            file_expect_mtime(node, sent.mtime);
        struct call *call = step_call(step);
        SUBMIT(call, setstat, step->from, &sent, S_ISLNK(node->mode));
        error = step_finish(call, &attr);
    }
    if (error == -ENOENT && origin(step)) {
        trouble_vanished(step->tree, origin(step));
        return 0;
    }
    if (is_hopeless(step, error)) {
        trouble_note(step->tree, step->intent->from_folder,
                     step->intent->from_folder ? step->intent->from_name : ".", NULL,
                     "the server does not let you change its mode, owner or times, so they are as "
                     "they were");
        step->debt->attrs &= ~which;
        node_expire(step->tree, node);
        return 0;
    }
    if (error < 0 && error != -ENOTSUP)
        return error;
    if (!error && sent.known & ATTR_TIMES && attr.known & BACKEND_MTIME)
        debt_set_base(step->debt,
                      (struct version){debt_base(step->debt).size, version_of(&attr).mtime});
    step_note_attrs_set(step, &sent, which);
    return 0;
}

static int look_back_at_move(struct step *step)
{
    enum step_kind kind = step->intent->kind;
    struct backend_attr there;
    struct backend_attr here;
    int at_goal = kind == STEP_REMOVE ? 0 : step_lstat(step, step->to, &there);
    int at_origin = step_lstat(step, step->from, &here);
    if ((at_goal && at_goal != -ENOENT) || (at_origin && at_origin != -ENOENT))
        return at_goal && at_goal != -ENOENT ? at_goal : at_origin;

    bool done = at_goal == 0 && at_origin == -ENOENT;
    if (kind == STEP_LINK)
        done = !at_goal && !at_origin && version_equal(version_of(&there), version_of(&here));
    if (done && kind != STEP_REMOVE)
        step_arrive(step, NULL);
    if (done && kind != STEP_LINK)
        leave_origin(step);
    return 0;
}

static int look_back_at_attrs(struct step *step)
{
    struct backend_attr attr;
    int error = step_lstat(step, step->from, &attr);
    if (!error && attr.mtime == step->intent->mtime && attr.size == debt_base(step->debt).size)
        debt_set_base(step->debt, version_of(&attr));
    return error == -ENOENT ? 0 : error;
}

int step_look_back(struct step *step)
{
    int error;
    switch (step->intent->kind) {
    case STEP_MKDIR:
    case STEP_SYMLINK:
        error = S_ISDIR(step->node->mode) ? adopt_folder(step) : adopt_link(step);
        return error == -ENOENT || error == -ENOTDIR || error == -EEXIST ? 0 : error;
    case STEP_UPLOAD:
    case STEP_PATCH:
        return step_look_back_at_bytes(step);
    case STEP_ATTRS:
        return look_back_at_attrs(step);
    default:
        return look_back_at_move(step);
    }
}
