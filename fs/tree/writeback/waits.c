/* Counts the backlog, and waits for the sender to work it off. */
#include "fs/tree/writeback/sender_state.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "fs/tree/file.h"
#include "fs/tree/writeback/defer.h"
#include "fs/tree/writeback/plan.h"

#include <inttypes.h>
#include <math.h>

#define WAIT_SECONDS 0.005

/* A file that is saved without pause is held still this often, for at most this long. */
#define OFFER_EVERY_SECONDS 1.0
#define OFFER_SECONDS 0.1

bool sender_is_out_of_reach(const struct tree *tree)
{
    enum backend_link link = transfer_backend_state(&tree->transfer).link;
    return link == BACKEND_LINK_DOWN || link == BACKEND_LINK_REFUSED;
}

static void make_haste(struct sender *sender)
{
    if (clock_now() > sender->haste_until)
        pthread_cond_signal(&sender->wake);
    sender->haste_until = clock_now() + REST_SECONDS;
}

/* Lets go of the lock for a moment. Replies come in crowds, and each would wake a transfer_wait().
 */
static int wait_a_moment(struct tree *tree, const struct caller *caller, bool firmly,
                         double seconds)
{
    make_haste(tree->backlog->sender);
    bool gave_up = false;
    WITHOUT_LOCK(&tree->transfer.lock) {
        g_usleep((unsigned long)(seconds * G_USEC_PER_SEC));
        gave_up = caller && caller->gave_up(caller, firmly);
    }
    return gave_up ? -EINTR : 0;
}

int sender_wait_for_room(struct tree *tree, const struct caller *caller)
{
    const struct backlog *backlog = tree->backlog;
    if (backlog->failing)
        return sender_is_out_of_reach(tree) ? -ENOSPC : -ENOBUFS;
    bool freeing = backlog->retired->len > 0 || backlog->securing;
    if (!freeing && sender_is_out_of_reach(tree))
        return -ENOSPC;
    for (GList *link = backlog->debts.head; link && !freeing; link = link->next) {
        const struct debt *debt = link->data;
        freeing = debt->bytes.copy && debt->bytes.sendable && !debt->error;
    }
    bool stuck = clock_now() - backlog->sender->idle_at < 2 * LOOK_SECONDS &&
                 (!caller || backlog->sender->idle_at > caller->since) &&
                 backlog->retired->len == 0;
    return freeing && !stuck ? wait_a_moment(tree, caller, true, WAIT_SECONDS) : -ENOBUFS;
}

static bool awaits_its_turn(const struct node *node)
{
    const struct debt *debt = node->debt;
    return node_owes_bytes(node) && !debt->error && debt->owed_at != 0 &&
           (debt->busy ? !debt->packed : !debt->intent.kind);
}

void sender_offer(struct tree *tree, struct node *node)
{
    double now = clock_now();
    if (!awaits_its_turn(node) || transfer_backend_state(&tree->transfer).link != BACKEND_LINK_UP ||
        now - fmax(node->debt->owed_at, node->debt->offered_at) < OFFER_EVERY_SECONDS)
        return;
    node_ref(node);
    node->debt->offered_at = now;
    while (awaits_its_turn(node) && clock_now() < now + OFFER_SECONDS) {
        pthread_cond_signal(&tree->backlog->sender->wake);
        WITHOUT_LOCK(&tree->transfer.lock)
            g_usleep((unsigned long)(WAIT_SECONDS * G_USEC_PER_SEC));
    }
    node_unref(tree, node);
}

static bool is_due(const struct debt *debt)
{
    return debt->intent.kind || debt->bytes.copy_id || debt_unplaced_entry(debt) ||
           debt_ghost(debt) || plan_due_attrs(debt);
}

/* Whether the server lacks something that it could have: not just a mode that a writer holds up. */
static bool is_unsent(const struct debt *debt)
{
    return debt->owed_at != 0 && (is_due(debt) || S_ISDIR(debt->node->mode));
}

/* A file that waits for its writer may hold up this debt. It then goes as it is, as in a sync. */
static bool release_blocker(struct tree *tree, const struct caller *caller, struct debt *debt)
{
    struct debt *last = debt;
    for (unsigned left = tree->backlog->debts.length; left > 0; left--) {
        struct debt *blocker = plan_next(tree, last).blocker;
        if (!blocker)
            break;
        last = blocker;
    }
    if (last == debt || !file_is_local(last->node) || last->bytes.sendable)
        return false;
    struct file *file = file_visit(tree, last->node);
    int error = defer_seal(file, caller, true);
    file_leave(file);
    return !error;
}

int sender_wait_for(struct tree *tree, const struct caller *caller, struct node *node, bool all)
{
    double start = clock_now();
    for (;;) {
        struct debt *debt = node->debt;
        if (!debt || !(all ? is_unsent(debt)
                           : debt->bytes.copy_id || debt->intent.kind || debt->places->len == 0))
            return 0;
        if (sender_is_out_of_reach(tree))
            return -EHOSTDOWN;
        if (debt->error)
            return debt->error == -EBADMSG ? -EIO : debt->error;
        if (tree->backlog->sender->idle_at > start) {
            if (!release_blocker(tree, caller, debt))
                return -EIO;
            start = clock_now();
        }
        int error = wait_a_moment(tree, caller, true, WAIT_SECONDS);
        if (error)
            return error;
    }
}

int sender_wait_for_name(struct tree *tree, const struct caller *caller, const struct node *folder,
                         const char *name)
{
    int error = 0;
    for (double start = clock_now(); !error && name_is_ours(folder, name, UINT64_MAX);) {
        if (sender_is_out_of_reach(tree) || tree->backlog->sender->idle_at > start)
            return -ENOSPC;
        error = wait_a_moment(tree, caller, false, WAIT_SECONDS);
    }
    return error;
}

int sender_wait_for_retries(struct tree *tree, const struct caller *caller)
{
    for (;;) {
        bool retrying = false;
        for (GList *link = tree->backlog->debts.head; link; link = link->next) {
            struct debt *debt = link->data;
            retrying |= debt->error && debt->busy;
            if (debt->error)
                debt->retry_at = fmax(debt->retry_at, clock_now() + REST_SECONDS);
        }
        int error = retrying ? wait_a_moment(tree, caller, false, WAIT_SECONDS) : 0;
        if (error || !retrying)
            return error;
    }
}

struct tally {
    uint64_t changes, bytes;
    uint64_t last_touches; /* of the changes: folders' attributes that wait for what is in them */
    double oldest;
    const struct debt *failed;
};

static struct tally count_unsent(const struct tree *tree, double before)
{
    struct tally tally = {.oldest = before};
    for (GList *link = tree->backlog->debts.head; link; link = link->next) {
        const struct debt *debt = link->data;
        if (debt->owed_at > before || !is_unsent(debt))
            continue;
        tally.changes++;
        tally.last_touches += !debt->error && !is_due(debt);
        tally.bytes += debt->places->len ? edits_bytes(&debt->bytes.edits, debt->bytes.size)
                                         : debt->bytes.size;
        tally.oldest = fmin(tally.oldest, debt->owed_at);
        if (debt->error && !tally.failed)
            tally.failed = debt;
    }
    return tally;
}

void sender_get_status(const struct tree *tree, struct tree_status *status)
{
    double now = clock_now();
    struct tally tally = count_unsent(tree, now);
    status->writeback = tree->settings->writeback;
    status->unsent_changes = tally.changes;
    status->unsent_bytes = tally.bytes;
    status->unsent_age = now - tally.oldest;
}

static int explain_unsent(const struct tree *tree, struct tally left, struct problem *problem)
{
    const char *unit = left.changes == 1 ? "change is" : "changes are";
    if (sender_is_out_of_reach(tree) || !left.failed)
        return problem_set(problem, -EHOSTDOWN, "%" PRIu64 " %s not sent yet (%s): %s",
                           left.changes, unit, units_size(left.bytes).text,
                           sender_is_out_of_reach(tree)
                               ? "the server cannot be reached; they are kept until it can"
                               : "they are kept, and sent next");
    g_autofree char *path = trouble_path(left.failed);
    g_autofree char *text = trouble_explain(left.failed);
    return problem_set(problem, left.failed->error, "%" PRIu64 " %s not sent (%s). %s: %s",
                       left.changes, unit, units_size(left.bytes).text, path, text);
}

int sender_sync(struct tree *tree, const struct caller *caller, struct tree_watcher watcher,
                struct problem *problem)
{
    for (GList *link = tree->backlog->debts.head; link; link = link->next)
        ((struct debt *)link->data)->retry_at = 0;
    double start = clock_now();
    struct tally all = count_unsent(tree, start);
    for (;;) {
        double counting = clock_now();
        struct tally left = count_unsent(tree, start);
        double pause = WAIT_SECONDS + 10 * (clock_now() - counting);
        bool over = left.changes == 0 || sender_is_out_of_reach(tree) ||
                    tree->backlog->sender->idle_at > start;
        /* With nothing else left, those wait only for programs that still have files open. */
        int error =
            over && left.changes > left.last_touches ? explain_unsent(tree, left, problem) : 0;
        struct tree_progress progress = {all.changes - MIN(all.changes, left.changes), all.changes,
                                         all.bytes - MIN(all.bytes, left.bytes), all.bytes, 0};
        if (watcher.report) {
            WITHOUT_LOCK(&tree->transfer.lock)
                watcher.report(watcher.context, &progress);
        }
        if (over)
            return error;
        if (wait_a_moment(tree, caller, false, pause) != 0)
            return problem_set(problem, -EINTR, "interrupted; the rest is sent in the background");
    }
}

struct successor {
    struct caller caller;
    struct folder *folder;
};

static bool successor_waits(const struct caller *caller, bool firmly)
{
    (void)firmly;
    return folder_is_wanted(((const struct successor *)caller)->folder);
}

void sender_finish(struct tree *tree)
{
    struct successor successor = {{successor_waits, clock_now(), 0}, cache_folder(tree->cache)};
    if (!tree->backlog->sender)
        return;
    debts_secure(tree);
    sender_sync(tree, &successor.caller, (struct tree_watcher){0}, NULL);
    tree->backlog->sender->stopping = true;
}

void sender_log_unsent(const struct tree *tree)
{
    struct tally left = count_unsent(tree, clock_now());
    if (left.changes > 0)
        log_warning("%" PRIu64
                    " %s not sent yet (%s); mount again to send the rest, or take it out "
                    "with `landlordctl recover %s FOLDER`",
                    left.changes, left.changes == 1 ? "change is" : "changes are",
                    units_size(left.bytes).text, folder_path(cache_folder(tree->cache)));
}
