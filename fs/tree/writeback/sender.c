#include "fs/tree/writeback/sender.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"
#include "fs/tree/writeback/plan.h"
#include "fs/tree/writeback/step.h"

#include <inttypes.h>
#include <math.h>

#define MOST_STEPS 64
/* A change rests this long, so that a temporary file is gone before anything is sent about it. */
#define REST_SECONDS 0.25
/* With the time that a sync takes, this keeps the promise of one second. */
#define SECURE_SECONDS 0.4
#define LOOK_SECONDS 0.05
#define WAIT_SECONDS 0.005
/* After a refusal. It doubles each time. */
#define FIRST_RETRY_SECONDS 1.0
#define LONGEST_RETRY_SECONDS 60.0

struct sender {
    pthread_t thread;
    pthread_cond_t wake;
    struct workers *workers;
    GPtrArray *steps; /* running */
    bool stopping;
    bool asleep;  /* until something is recorded */
    bool stirred; /* a step has ended since the last look */
    bool probing;
    double haste_until; /* nothing rests until then */
    double idle_at;     /* a look in haste found nothing to do, and nothing to wait for */
    double secured_at;
};

struct running_step {
    struct step step;
    bool looks_back;
    double began_at;
};

static int (*const step_functions[STEP_KINDS])(struct step *step) = {
    [STEP_MKDIR] = step_mkdir,   [STEP_SYMLINK] = step_symlink, [STEP_LINK] = step_link,
    [STEP_RENAME] = step_rename, [STEP_REMOVE] = step_remove,   [STEP_UPLOAD] = step_upload,
    [STEP_PATCH] = step_patch,   [STEP_ATTRS] = step_attrs,
};

static bool is_out_of_reach(const struct tree *tree)
{
    enum backend_link link = transfer_backend_state(&tree->transfer).link;
    return link == BACKEND_LINK_DOWN || link == BACKEND_LINK_REFUSED;
}

static bool is_passing(int error)
{
    return backend_is_outage(error) || error == -ESHUTDOWN || error == -EKEYREJECTED ||
           error == -EAGAIN || error == -ESTALE;
}

static void note_failure(struct debt *debt, int error)
{
    double pause = LOOK_SECONDS;
    if (!is_passing(error)) {
        pause =
            fmin(ldexp(FIRST_RETRY_SECONDS, (int)MIN(debt->failures, 16)), LONGEST_RETRY_SECONDS);
        debt->failures++;
        bool news = error != debt->error;
        debt->error = error;
        g_autofree char *path = trouble_path(debt);
        g_autofree char *text = trouble_explain(debt);
        if (news)
            log_warning("%s: %s", path, text);
    }
    debt->retry_at = clock_now() + pause;
}

static void run_step(void *argument)
{
    g_autofree struct running_step *running = argument;
    struct step *step = &running->step;
    struct tree *tree = step->tree;
    struct debt *debt = step->debt;
    TREE_LOCK(tree);
    /* If the journal cannot be written, the server is the safest place that is left. */
    debts_secure(tree);
    int error = errand_wait_for_quiet(step->errand, NULL);
    if (!error)
        error =
            running->looks_back ? step_look_back(step) : step_functions[step->intent->kind](step);
    bool known =
        !error || (!running->looks_back && !is_passing(error) && step_look_back(step) == 0);
    if (known)
        debt_clear_intent(tree, debt);
    if (error) {
        note_failure(debt, error);
    } else if (!running->looks_back) {
        debt->error = 0;
        debt->failures = 0;
        if (!debt_unplaced_entry(debt) && !debt_ghost(debt) && !debt->attrs &&
            debt->bytes.overtaken)
            debt->owed_at = running->began_at;
    }
    debt->busy = false;
    debt_touch(tree, debt);

    struct sender *sender = tree->backlog->sender;
    g_ptr_array_remove_fast(sender->steps, step);
    sender->stirred = true;
    pthread_cond_signal(&sender->wake);
    debts_record(tree);
    errand_abandon(step->errand);
    g_free(step->from);
    g_free(step->to);
    g_free(step->temporary);
}

static char *unused_name(void)
{
    return g_strdup_printf(".landlordfs-%08" PRIx32 "%08" PRIx32 ".tmp", g_random_int(),
                           g_random_int());
}

static bool moves_its_node(enum step_kind kind)
{
    return kind == STEP_RENAME || kind == STEP_REMOVE;
}

static void start_step(struct tree *tree, struct debt *debt, bool looks_back)
{
    struct intent *intent = &debt->intent;
    struct running_step *running = g_new(struct running_step, 1);
    struct errand *errand = errand_new(tree, sizeof *errand, tree->root->entries, NULL, NULL);
    *running = (struct running_step){
        {tree, debt, debt->node, intent, errand, NULL, NULL, NULL}, looks_back, clock_now()};
    struct step *step = &running->step;
    step->from =
        intent->from_folder ? errand_path_of(intent->from_folder, intent->from_name) : g_strdup("");
    if (intent->to_folder)
        step->to = errand_path_of(intent->to_folder, intent->to_name);
    if (intent->to_folder && intent->temporary)
        step->temporary = errand_path_of(intent->to_folder, intent->temporary);
    errand_also_uses(errand, intent->from_folder, NULL);
    errand_also_uses(errand, intent->to_folder, NULL);
    if (moves_its_node(intent->kind))
        errand_moves(errand, debt->node);
    debt->busy = true;
    debt->attrs_again = 0;
    g_ptr_array_add(tree->backlog->sender->steps, step);
    workers_add(tree->backlog->sender->workers, run_step, running);
}

/* A folder is not moved under a step, which may be a long one: all else below would wait too. */
static bool may_start(const struct tree *tree, const struct debt *debt, enum step_kind kind,
                      const struct node *from, const struct node *to)
{
    const GPtrArray *steps = tree->backlog->sender->steps;
    for (unsigned i = 0; moves_its_node(kind) && S_ISDIR(debt->node->mode) && i < steps->len; i++) {
        if (g_ptr_array_find(((struct step *)steps->pdata[i])->errand->trail, debt->node, NULL))
            return false;
    }
    return !debt->node->moving && errand_way_is_clear(from, NULL) && errand_way_is_clear(to, NULL);
}

/* Returns whether the debt got a step, or will get one without anybody's help. */
static bool attend(struct tree *tree, struct debt *debt)
{
    const struct intent *intent = &debt->intent;
    if (intent->kind) {
        if (may_start(tree, debt, intent->kind, intent->from_folder, intent->to_folder))
            start_step(tree, debt, true);
        return true;
    }
    struct plan plan = plan_next(tree, debt);
    if (plan.blocker && tree->backlog->sender->steps->len == 0)
        plan = plan_yield(tree, debt);
    if (!plan.kind)
        return plan.soon;
    struct node *from = plan.from ? plan.from->folder : NULL;
    if (!may_start(tree, debt, plan.kind, from, plan.to_folder))
        return true;
    struct intent next = {
        .kind = plan.kind,
        .from_folder = from,
        .from_name = plan.from ? g_strdup(plan.from->name) : NULL,
        .to_folder = plan.to_folder,
        .to_name = plan.to_folder && !plan.to_name ? unused_name() : g_strdup(plan.to_name),
        .temporary = plan.kind == STEP_UPLOAD ? unused_name() : NULL,
        .mtime = debt->node->mtime.tv_sec,
    };
    debt_set_intent(tree, debt, next);
    start_step(tree, debt, false);
    return true;
}

static void look_at_debts(struct tree *tree)
{
    struct sender *sender = tree->backlog->sender;
    double now = clock_now();
    bool haste = now < sender->haste_until;
    bool work = sender->steps->len > 0;
    for (GList *link = tree->backlog->debts.head; link && sender->steps->len < MOST_STEPS;
         link = link->next) {
        struct debt *debt = link->data;
        if (debt->busy || debt->owed_at == 0)
            continue;
        if (now < debt->retry_at)
            work |= !debt->error;
        else if (haste || now - debt->owed_at >= REST_SECONDS)
            work |= attend(tree, debt);
    }
    if (haste && !work)
        sender->idle_at = now;
    debts_record(tree);
}

static void probed(struct errand *errand, const struct backend_reply *reply)
{
    (void)reply;
    errand->tree->backlog->sender->probing = false;
}

/* A backend may not connect before it is asked for something. */
static void probe(struct tree *tree)
{
    struct sender *sender = tree->backlog->sender;
    if (sender->probing)
        return;
    sender->probing = true;
    struct errand *errand = errand_new(tree, sizeof *errand, tree->root->entries, NULL, probed);
    SUBMIT(&errand->call, lstat, errand->path);
    call_release(&errand->call);
}

static void secure_if_due(struct tree *tree)
{
    struct backlog *backlog = tree->backlog;
    struct sender *sender = backlog->sender;
    bool room_wanted = backlog->retired->len > 0 && clock_now() < sender->haste_until;
    if (!room_wanted && clock_now() - sender->secured_at < SECURE_SECONDS)
        return;
    sender->secured_at = clock_now();
    for (unsigned i = 0; i < sender->steps->len; i++) {
        struct step *step = sender->steps->pdata[i];
        int64_t now = clock_wall().tv_sec + tree->clock_lead;
        if (step->intent->began && step->intent->alive < now &&
            !((struct running_step *)step)->looks_back &&
            transfer_backend_state(&tree->transfer).link == BACKEND_LINK_UP) {
            step->intent->alive = now;
            debt_touch(tree, step->debt);
        }
    }
    debts_secure(tree);
}

static void *send_debts(void *argument)
{
    struct tree *tree = argument;
    struct backlog *backlog = tree->backlog;
    TREE_LOCK(tree);
    struct sender *sender = backlog->sender;
    while (!sender->stopping) {
        sender->stirred = false;
        double start = clock_now();
        enum backend_link link = transfer_backend_state(&tree->transfer).link;
        if (link == BACKEND_LINK_UP)
            look_at_debts(tree);
        else if (link == BACKEND_LINK_CONNECTING && backlog->debts.length > 0)
            probe(tree);
        /* A long queue of debts that all wait must not keep the lock from everybody else. */
        for (double until = 2 * clock_now() - start; !sender->stopping && clock_now() < until;)
            lock_wait_for(&sender->wake, &tree->transfer.lock, until - clock_now());
        secure_if_due(tree);
        sender->asleep = backlog->debts.length == 0 && backlog->retired->len == 0 &&
                         backlog->secured >= journal_end(backlog->journal);
        if (sender->asleep && !sender->stopping)
            pthread_cond_wait(&sender->wake, &tree->transfer.lock);
        else if (!sender->stirred && !sender->stopping)
            lock_wait_for(&sender->wake, &tree->transfer.lock, LOOK_SECONDS);
        sender->asleep = false;
    }
    return NULL;
}

void sender_start(struct tree *tree)
{
    struct sender *sender = g_new0(struct sender, 1);
    pthread_cond_init(&sender->wake, NULL);
    sender->workers = workers_new("step", MOST_STEPS);
    sender->steps = g_ptr_array_new();
    TREE_LOCK(tree);
    tree->backlog->sender = sender;
    sender->thread = thread_start("sender", send_debts, tree);
}

void sender_wake(struct tree *tree)
{
    struct sender *sender = tree->backlog->sender;
    if (sender && sender->asleep)
        pthread_cond_signal(&sender->wake);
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
    bool freeing = backlog->retired->len > 0 || backlog->securing;
    if (!freeing && is_out_of_reach(tree))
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

int sender_wait_for(struct tree *tree, const struct caller *caller, struct node *node, bool all)
{
    double start = clock_now();
    for (;;) {
        const struct debt *debt = node->debt;
        if (!debt || !(all ? is_unsent(debt)
                           : debt->bytes.copy_id || debt->intent.kind || debt->places->len == 0))
            return 0;
        if (is_out_of_reach(tree))
            return -EHOSTDOWN;
        if (debt->error || tree->backlog->sender->idle_at > start)
            return debt->error && debt->error != -EBADMSG ? debt->error : -EIO;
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
        if (is_out_of_reach(tree) || tree->backlog->sender->idle_at > start)
            return -ENOSPC;
        error = wait_a_moment(tree, caller, false, WAIT_SECONDS);
    }
    return error;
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
    if (is_out_of_reach(tree) || !left.failed)
        return problem_set(problem, -EHOSTDOWN, "%" PRIu64 " %s not sent yet (%s): %s",
                           left.changes, unit, units_size(left.bytes).text,
                           is_out_of_reach(tree)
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
        bool over =
            left.changes == 0 || is_out_of_reach(tree) || tree->backlog->sender->idle_at > start;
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

void sender_stop(struct tree *tree)
{
    struct sender *sender = tree->backlog->sender;
    if (sender) {
        pthread_cond_signal(&sender->wake);
        WITHOUT_LOCK(&tree->transfer.lock) {
            pthread_join(sender->thread, NULL);
            workers_free(sender->workers);
        }
        while (sender->probing)
            transfer_wait(&tree->transfer, NULL, false);
        g_ptr_array_unref(sender->steps);
        pthread_cond_destroy(&sender->wake);
        g_free(g_steal_pointer(&tree->backlog->sender));
    }
    for (GList *link = tree->backlog->debts.head; link; link = link->next) {
        struct debt *debt = link->data;
        if (debt->bytes.edited && debt->bytes.copy && copy_is_whole(debt->bytes.copy)) {
            debt->bytes.edited = false;
            debt_touch(tree, debt);
        }
    }
    debts_secure(tree);
    struct tally left = count_unsent(tree, clock_now());
    if (sender && left.changes > 0)
        log_warning("%" PRIu64
                    " %s not sent yet (%s); mount again to send the rest, or take it out "
                    "with `landlordctl recover %s FOLDER`",
                    left.changes, left.changes == 1 ? "change is" : "changes are",
                    units_size(left.bytes).text, folder_path(cache_folder(tree->cache)));
}
