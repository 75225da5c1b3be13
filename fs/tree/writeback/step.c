#include "fs/tree/writeback/step.h"

#include "fs/tree/file.h"
#include "fs/tree/names.h"
#include "fs/tree/writeback/plan.h"

struct call *step_call(const struct step *step)
{
    return call_new(&step->tree->transfer, sizeof(struct call), NULL, NULL);
}

int step_finish(struct call *call, struct backend_attr *attr)
{
    int error = call_wait(call, NULL, true);
    if (attr)
        *attr = call->attr;
    call_release(call);
    return error;
}

int step_lstat(const struct step *step, const char *path, struct backend_attr *attr)
{
    struct call *call = step_call(step);
    SUBMIT(call, lstat, path);
    int error = step_finish(call, attr);
    return error == -ENOTDIR ? -ENOENT : error;
}

bool step_is_unchanged(const struct debt *debt, const struct backend_attr *attr)
{
    if ((attr->mode & S_IFMT) != (debt->node->mode & S_IFMT))
        return false;
    /* Writes that go straight to the server change it before we know into what. */
    const struct draft *draft = file_draft(debt->node);
    if (draft && !file_is_local(debt->node) && !draft_is_settled(draft))
        return true;
    /* A link that we found after a lost reply has no version to compare. */
    bool has_version = S_ISREG(attr->mode) || (S_ISLNK(attr->mode) && debt_base(debt).mtime.tv_sec);
    return !has_version || version_equal(debt_base(debt), version_of(attr));
}

bool step_is_overtaken(const struct debt *debt, uint64_t changes)
{
    return !debt->bytes.copy_id && debt->node->changed_at > changes;
}

/* The server's file under our own name is somebody else's now, and so under all of our names. */
static void disown(struct step *step)
{
    struct debt *debt = step->debt;
    struct place *contested = place_find(step->intent->to_folder, step->intent->to_name);
    while (debt->places->len > 1) {
        struct place *other = debt->places->pdata[debt->places->pdata[0] == contested];
        struct entry *entry = place_entry(other);
        other->folder->dir->listed_at = 0;
        place_depart(step->tree, other);
        if (entry && (entry->next || entry != step->node->entries))
            entry_remove(step->tree, entry);
    }
    if (!place_entry(contested))
        trouble_note(step->tree, contested->folder, contested->name, NULL,
                     "somebody else changed it on the server meanwhile, so it stays there as well");
    place_depart(step->tree, contested);
    step->node->links = step->node->entries != NULL;
    if (!step->node->entries)
        debt_clear_bytes(step->tree, debt);
}

int step_check_goal(struct step *step, struct backend_attr *attr)
{
    const struct intent *intent = step->intent;
    uint64_t changes = step->tree->changes;
    int error = step_lstat(step, step->to, attr);
    struct place *place = place_find(intent->to_folder, intent->to_name);
    if (error == -ENOENT && place && place->debt == step->debt) {
        trouble_vanished(step->tree, place);
        return -EEXIST;
    }
    if (error == -ENOENT && place)
        place_depart(step->tree, place);
    if (error)
        return error == -ENOENT ? 0 : error;
    if (place && step_is_unchanged(place->debt, attr))
        return 1;
    if (place && step_is_overtaken(place->debt, changes))
        return -EAGAIN;

    if (place && place->debt == step->debt)
        disown(step);
    else if (place)
        place_depart(step->tree, place);
    trouble_step_aside(step->tree, step->node, intent->to_folder, intent->to_name);
    return -EEXIST;
}

int step_move_to_goal(struct step *step, const char *from)
{
    struct backend_attr attr;
    bool is_taken = place_find(step->intent->to_folder, step->intent->to_name);
    int replace = is_taken ? step_check_goal(step, &attr) : 0;
    if (replace < 0)
        return replace == -EEXIST ? 1 : replace;
    struct call *call = step_call(step);
    SUBMIT(call, rename, from, step->to, replace);
    return step_finish(call, NULL);
}

/* Returns whether the folder, or one above it, has gone from the server. */
static bool notice_vanished(struct step *step, struct node *folder)
{
    if (folder->debt->places->len == 0)
        return folder != step->tree->root;
    g_autofree char *path = errand_path_of(folder, NULL);
    struct backend_attr attr;
    int error = step_lstat(step, path, &attr);
    if (error != -ENOENT && (error || S_ISDIR(attr.mode)))
        return false;
    if (folder->debt->places->len > 0)
        trouble_vanished(step->tree, folder->debt->places->pdata[0]);
    return true;
}

int step_cope(struct step *step, int error)
{
    const struct intent *intent = step->intent;
    if ((error == -ENOENT || error == -ENOTDIR) && notice_vanished(step, intent->to_folder))
        return 0;
    if (error != -EEXIST && error != -ENOTEMPTY && error != -EISDIR && error != -ENOTDIR)
        return error;
    struct backend_attr attr;
    return step_check_goal(step, &attr) == -EEXIST ? 0 : error;
}

void step_arrive(struct step *step, const struct backend_attr *attr)
{
    struct tree *tree = step->tree;
    struct debt *debt = step->debt;
    debt_arrive(tree, debt, step->intent->to_folder, step->intent->to_name);
    node_mark_changed(tree, step->node);
    if (!attr || !attr->known)
        return;
    if (attr->known & BACKEND_UID && !(debt->attrs & BACKEND_UID))
        step->node->uid = attr->uid;
    if (attr->known & BACKEND_GID && !(debt->attrs & BACKEND_GID))
        step->node->gid = attr->gid;
    if (!S_ISREG(step->node->mode))
        debt_set_base(debt, version_of(attr));
}

struct backend_attr step_attr(const struct step *step, unsigned which)
{
    const struct node *node = step->node;
    return (struct backend_attr){
        .known =
            which | (which & ATTR_OWNER ? ATTR_OWNER : 0) | (which & ATTR_TIMES ? ATTR_TIMES : 0),
        .mode = plan_working_mode(step->debt),
        .uid = node->uid,
        .gid = node->gid,
        .atime = node->atime.tv_sec,
        .mtime = node->mtime.tv_sec,
        .mtime_nsec = (uint32_t)node->mtime.tv_nsec,
    };
}

void step_note_attrs_set(struct step *step, const struct backend_attr *sent, unsigned which)
{
    struct debt *debt = step->debt;
    debt->attrs &= ~which | debt->attrs_again;
    if (which & BACKEND_MODE && sent->mode != (step->node->mode & ALLPERMS) && step->node->entries)
        debt->attrs |= BACKEND_MODE;
    if (which & BACKEND_MODE)
        debt->opened_up = (sent->mode & S_IRWXU) == S_IRWXU;
    debt_touch(step->tree, debt);
}
