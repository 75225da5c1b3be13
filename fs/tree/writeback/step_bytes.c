/* The steps that send a file's bytes: whole through a temporary file, or in place. */
#include "fs/tree/writeback/step.h"

#include "base/clock.h"
#include "fs/transfer/upload.h"
#include "fs/tree/file.h"
#include "fs/tree/names.h"
#include "fs/tree/rules.h"
#include "fs/tree/writeback/plan.h"

#include <fcntl.h>

/* What the server's clock, and a write that was on its way, may add to the times of an intent. */
#define SLACK_SECONDS 5

/* The version that a step sends, whatever programs do to the debt meanwhile. */
struct parcel {
    struct step *step;
    struct copy *copy;
    uint64_t size;
    struct edits edits;
    struct backend_attr attr; /* `known` says what is to be set */
    unsigned set;             /* and this what was */
    struct remote *remote;
    struct backend_attr result;
};

static void clear_parcel(struct parcel *parcel)
{
    remote_release(parcel->remote);
    cache_unuse(parcel->step->tree->cache, parcel->copy);
    edits_clear(&parcel->edits);
}

#define auto_parcel __attribute__((cleanup(clear_parcel))) struct parcel

static struct parcel pack(struct step *step)
{
    struct debt *debt = step->debt;
    struct owed_bytes *bytes = &debt->bytes;
    struct parcel parcel = {
        .step = step,
        .copy = bytes->copy ? cache_use(step->tree->cache, bytes->copy) : NULL,
        .size = bytes->size,
        .edits.whole = debt->places->len == 0,
        .attr = step_attr(step, debt->attrs | ATTR_TIMES),
    };
    edits_merge(&parcel.edits, &bytes->edits);
    edits_clear(&bytes->later);
    bytes->overtaken = false;
    debt->packed = true;
    step->intent->size = parcel.size;
    step->intent->mtime = parcel.attr.mtime;
    return parcel;
}

/* From here on the user's file may change, so the journal must know that it is we who change it. */
static void arm(struct step *step)
{
    step->intent->began = step->intent->alive = clock_wall().tv_sec + step->tree->clock_lead;
    debt_touch(step->tree, step->debt);
    debts_secure(step->tree);
}

static void note_sent(struct step *step, const struct backend_attr *attr)
{
    struct tree *tree = step->tree;
    struct debt *debt = step->debt;
    struct node *node = step->node;
    step_arrive(step, attr);
    /* With our size, not the server's: if they differ, the next look finds somebody else's work. */
    debt_set_base(debt, (struct version){step->intent->size, version_of(attr).mtime});
    debt->bytes.half_sent = false;
    if (debt->bytes.overtaken) {
        edits_clear(&debt->bytes.edits);
        edits_merge(&debt->bytes.edits, &debt->bytes.later);
        return;
    }
    debt_clear_bytes(tree, debt);
    debt->wants_fsync = false;
    if (!file_draft(node) && rules_exclude(tree, node))
        file_forget_bytes(tree, node);
    else if (!file_draft(node))
        supply_estimate(tree, node);
}

static int open_remote(struct parcel *parcel, const char *path, int flags, uint32_t mode,
                       struct backend_attr *attr)
{
    struct call *call = step_call(parcel->step);
    parcel->remote = remote_open(call, path, O_WRONLY | flags, mode, BACKEND_BULK);
    int error = step_finish(call, attr);
    if (error)
        remote_release(g_steal_pointer(&parcel->remote));
    return error;
}

static struct call *submit_fsetstat(const struct parcel *parcel, unsigned which, uint64_t size)
{
    struct backend_attr attr = parcel->attr;
    attr.known = which;
    attr.size = size;
    struct call *call = step_call(parcel->step);
    SUBMIT(call, fsetstat, parcel->remote->file, &attr);
    return call;
}

/* Sends the bytes, and behind them the attributes, each kind by itself since any may be refused. */
static int deliver(struct parcel *parcel)
{
    static const unsigned kinds[] = {ATTR_OWNER, BACKEND_MODE, ATTR_TIMES};
    struct step *step = parcel->step;
    g_autoptr(GPtrArray) needed = g_ptr_array_new();
    if (!parcel->edits.whole && parcel->edits.cut)
        g_ptr_array_add(needed, submit_fsetstat(parcel, BACKEND_SIZE, parcel->edits.floor));
    struct upload *upload =
        upload_start(parcel->remote, parcel->copy, parcel->size, &parcel->edits);
    /* The right size and time on a file that lacks its bytes would pass it off as complete. */
    bool complete = !upload_has_failed(upload);
    unsigned to_set = complete ? parcel->attr.known : 0;
    if (complete && !parcel->edits.whole && upload_end(upload) < parcel->size &&
        (parcel->edits.cut || parcel->size > debt_base(step->debt).size))
        g_ptr_array_add(needed, submit_fsetstat(parcel, BACKEND_SIZE, parcel->size));

    struct call *settings[G_N_ELEMENTS(kinds)];
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        settings[i] = to_set & kinds[i] ? submit_fsetstat(parcel, kinds[i], 0) : NULL;
    if (step->debt->wants_fsync) {
        struct call *sync = step_call(step);
        SUBMIT(sync, fsync, parcel->remote->file);
        g_ptr_array_add(needed, sync);
    }
    struct call *look = step_call(step);
    SUBMIT(look, fstat, parcel->remote->file);
    struct call *closing = step_call(step);
    remote_close(g_steal_pointer(&parcel->remote), closing);
    g_ptr_array_add(needed, closing);

    int error = upload_finish(upload);
    for (unsigned i = 0; i < needed->len; i++) {
        int failure = step_finish(needed->pdata[i], NULL);
        error = error ? error : failure;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        parcel->set |= settings[i] && step_finish(settings[i], NULL) == 0 ? kinds[i] : 0;
    if (step_finish(look, &parcel->result) != 0)
        parcel->result = (struct backend_attr){0};
    /* A copy that came up short was cut by a writer meanwhile, and there is a newer version. */
    return error == -ENODATA ? -EAGAIN : error;
}

static int finish(struct parcel *parcel)
{
    struct step *step = parcel->step;
    int error = parcel->result.known ? 0 : step_lstat(step, step->to, &parcel->result);
    if (error)
        return error;
    step_note_attrs_set(step, &parcel->attr, parcel->set);
    note_sent(step, &parcel->result);
    return 0;
}

static int remove_temporary(struct step *step)
{
    struct call *call = step_call(step);
    SUBMIT(call, unlink, step->temporary);
    int error = step_finish(call, NULL);
    if (!error || error == -ENOENT || backend_is_outage(error))
        return error;
    /* A server that takes no changes also refuses to remove what it never made. */
    struct backend_attr attr;
    return step_lstat(step, step->temporary, &attr) == -ENOENT ? -ENOENT : error;
}

/* The file that takes the old one's place must have its owner and mode, or not take it at all. */
static int inherit(struct parcel *parcel, const struct backend_attr *old,
                   const struct backend_attr *made)
{
    struct backend_attr *attr = &parcel->attr;
    /* Not by the parcel's own attributes: a chmod may have come since it was packed. */
    if (!(parcel->step->debt->attrs & BACKEND_MODE) && old->known & BACKEND_MODE)
        parcel->step->node->mode = S_IFREG | (old->mode & ALLPERMS);
    attr->mode = plan_working_mode(parcel->step->debt);
    if (attr->known & ATTR_OWNER || (old->uid == made->uid && old->gid == made->gid))
        return 0;
    attr->uid = old->uid;
    attr->gid = old->gid;
    return step_finish(submit_fsetstat(parcel, ATTR_OWNER, 0), NULL);
}

static bool is_refusal(int error)
{
    return error == -EACCES || error == -EPERM || error == -ENOTSUP || error == -EINVAL;
}

/* Gives 1 if it is ready to be renamed, and 0 if the step is over. */
static int fill_temporary(struct parcel *parcel, bool own_place)
{
    struct step *step = parcel->step;
    struct backend_attr old = {0};
    struct backend_attr made;
    int error = own_place ? step_check_goal(step, &old) : 0;
    if (error < 0)
        return error == -EEXIST ? 0 : error;
    uint32_t mode = own_place ? S_IRUSR | S_IWUSR : parcel->attr.mode;
    error = open_remote(parcel, step->temporary, O_CREAT | O_EXCL, mode, &made);
    if (!error)
        names_learn_from_newcomer(step->tree, &made);
    if (!error && own_place)
        error = inherit(parcel, &old, &made);
    if (own_place && is_refusal(error)) {
        step->debt->in_place = true;
        return 0;
    }
    if (error)
        return error == -EEXIST ? -EAGAIN : step_cope(step, error);

    bool mode_is_right = !own_place && (made.mode & ALLPERMS) == parcel->attr.mode;
    parcel->attr.known =
        mode_is_right ? parcel->attr.known & ~BACKEND_MODE : parcel->attr.known | BACKEND_MODE;
    parcel->set = mode_is_right ? BACKEND_MODE : 0;
    parcel->edits.whole = true;
    error = deliver(parcel);
    if (!error && own_place && !(parcel->set & BACKEND_MODE) && made.mode != old.mode) {
        step->debt->in_place = true;
        return 0;
    }
    return error ? error : 1;
}

static int publish(struct parcel *parcel)
{
    struct step *step = parcel->step;
    arm(step);
    int error = step_move_to_goal(step, step->temporary);
    if (error)
        return error > 0 ? 0 : step_cope(step, error);
    error = finish(parcel);
    return error ? error : 1;
}

/* Gives 1 if there are bytes to send. Since the plan, a writer may have begun another version. */
static int check_still_due(const struct step *step)
{
    const struct owed_bytes *bytes = &step->debt->bytes;
    return !bytes->copy_id ? 0 : bytes->sendable ? 1 : -EAGAIN;
}

/* A save that a later one has replaced still goes, or saves that come fast would never arrive. */
static bool is_still_wanted(const struct step *step)
{
    const struct entry *heir = entry_find(step->intent->to_folder, step->intent->to_name);
    return step->node->entries || step->debt->bytes.copy_id ||
           (heir && S_ISREG(heir->node->mode) && !node_is_on_server(heir->node));
}

int step_upload(struct step *step)
{
    int due = check_still_due(step);
    if (due <= 0)
        return due;
    auto_parcel parcel = pack(step);
    if (!parcel.copy)
        return -EBADMSG;
    int result = fill_temporary(&parcel, step->debt->places->len > 0);
    if (result == 1 && is_still_wanted(step))
        result = publish(&parcel);
    else if (result == 1) /* it was removed meanwhile */
        result = 0;
    if (result != 0)
        return MIN(result, 0);
    remote_release(g_steal_pointer(&parcel.remote));
    int error = remove_temporary(step);
    return backend_is_outage(error) || error == -ESHUTDOWN ? error : 0;
}

static int open_in_place(struct parcel *parcel, bool exists)
{
    struct step *step = parcel->step;
    int flags = !exists ? O_CREAT | O_EXCL : parcel->edits.whole ? O_TRUNC : 0;
    struct backend_attr attr;
    if (flags)
        arm(step);
    int error = open_remote(parcel, step->to, flags, parcel->attr.mode, &attr);
    if (error == -EACCES && exists && step->debt->attrs & BACKEND_MODE) {
        /* It was made writable here before it was written. */
        struct backend_attr writable = {.known = BACKEND_MODE, .mode = parcel->attr.mode | S_IWUSR};
        struct call *call = step_call(step);
        SUBMIT(call, setstat, step->to, &writable, false);
        if (step_finish(call, NULL) == 0)
            error = open_remote(parcel, step->to, flags, 0, &attr);
    }
    if (error == -ENOTSUP && !parcel->edits.whole) { /* some servers write only whole files */
        parcel->edits.whole = true;
        arm(step);
        error = open_remote(parcel, step->to, O_TRUNC, 0, &attr);
    }
    if (!error && !step->intent->began) /* a plain open has changed nothing yet */
        arm(step);
    return error;
}

int step_patch(struct step *step)
{
    int due = check_still_due(step);
    if (due <= 0)
        return due;
    auto_parcel parcel = pack(step);
    /* A damaged copy must not get as far as emptying the server's file. */
    int error = parcel.copy
                    ? upload_check(&step->tree->transfer, parcel.copy, parcel.size, &parcel.edits)
                    : -EBADMSG;
    if (error)
        return error == -ENODATA ? -EAGAIN : error;
    struct backend_attr attr;
    int exists = step_check_goal(step, &attr);
    if (exists < 0)
        return exists == -EEXIST ? 0 : exists;
    parcel.edits.whole |= !exists; /* another step may have found its folder gone meanwhile */
    error = open_in_place(&parcel, exists);
    if (error && !backend_is_outage(error) && error != -ESHUTDOWN)
        step->intent->began = 0;
    step->debt->bytes.half_sent |= step->intent->began && step->debt->bytes.copy_id;
    if (error)
        return exists ? (error == -ENOENT ? -EAGAIN : error) : step_cope(step, error);
    if (!exists)
        parcel.attr.known |= BACKEND_MODE;
    error = deliver(&parcel);
    return error ? error : finish(&parcel);
}

int step_look_back_at_bytes(struct step *step)
{
    struct intent *intent = step->intent;
    struct backend_attr attr;
    if (intent->kind == STEP_UPLOAD) {
        /* Once the temporary file is gone, nothing but the journal says that it was not renamed. */
        int unmoved = intent->began ? step_lstat(step, step->temporary, &attr) : 0;
        if (unmoved == 0 && intent->began) {
            intent->began = 0;
            debt_touch(step->tree, step->debt);
            debts_secure(step->tree);
        }
        int error = unmoved ? unmoved : remove_temporary(step);
        if (error && error != -ENOENT && error != -ENOTDIR)
            return error;
    }
    int error = intent->began ? step_lstat(step, step->to, &attr) : -ENOENT;
    if (error)
        return error == -ENOENT ? 0 : error;

    bool in_time =
        attr.mtime >= intent->began - SLACK_SECONDS && attr.mtime <= intent->alive + SLACK_SECONDS;
    bool explicable = attr.size <= MAX(intent->size, debt_base(step->debt).size);
    bool stamped = attr.size == intent->size && attr.mtime == intent->mtime;
    bool unstampable = !transfer_backend_state(&step->tree->transfer).orders_setstat;
    if (!S_ISREG(attr.mode))
        return 0;
    if (intent->kind == STEP_UPLOAD && (stamped || (unstampable && attr.size == intent->size))) {
        /* If it only looks like ours, it must not cost us the bytes: so they are sent once more. */
        step_arrive(step, &attr);
        debt_set_base(step->debt, version_of(&attr));
        edits_cut(&step->debt->bytes.edits, 0);
    } else if (intent->kind == STEP_PATCH && explicable &&
               (attr.mtime == intent->mtime || in_time)) {
        if (step->debt->places->len == 0)
            edits_cut(&step->debt->bytes.edits, 0);
        step->debt->bytes.half_sent = step->debt->bytes.copy_id != 0;
        step_arrive(step, &attr);
        debt_set_base(step->debt, version_of(&attr));
    }
    if (!step->debt->bytes.copy_id)
        edits_clear(&step->debt->bytes.edits);
    return 0;
}
