#include "fs/tree/writeback/sender_state.h"

#include "base/clock.h"
#include "base/log.h"
#include "fs/tree/names.h"
#include "fs/tree/writeback/plan.h"
#include "fs/tree/writeback/step.h"

#include <math.h>

#define MOST_STEPS 64
/* With the time that a sync takes, this keeps the promise of one second. */
#define SECURE_SECONDS 0.4
/* After a refusal. It doubles each time. */
#define FIRST_RETRY_SECONDS 1.0
#define LONGEST_RETRY_SECONDS 60.0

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
    debt->busy = debt->packed = false;
    debt_touch(tree, debt);

    struct sender *sender = tree->backlog->sender;
    g_ptr_array_remove_fast(sender->steps, step);
    sender->stirred = true;
    pthread_cond_signal(&sender->wake);
    debts_record(tree);
    tree->backlog->outcomes = journal_end(tree->backlog->journal);
    errand_abandon(step->errand);
    g_free(step->from);
    g_free(step->to);
    g_free(step->temporary);
}

static bool moves_its_node(enum step_kind kind)
{
    return kind == STEP_RENAME || kind == STEP_REMOVE;
}

bool node_path_is_in_doubt(const struct node *node)
{
    const struct debt *debt = node->debt;
    return debt && moves_its_node(debt->intent.kind) && !debt->busy && !debt->error &&
           !sender_is_out_of_reach(debt->tree);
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
        .to_name = plan.to_folder && !plan.to_name ? names_temporary() : g_strdup(plan.to_name),
        .temporary = plan.kind == STEP_UPLOAD ? names_temporary() : NULL,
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
        else if (haste || debt->intent.kind || now - debt->owed_at >= REST_SECONDS)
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
    bool room_wanted =
        backlog->retired->len > 0 && !backlog->failing && clock_now() < sender->haste_until;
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

void sender_stop(struct tree *tree)
{
    struct sender *sender = tree->backlog->sender;
    bool started = sender != NULL;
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
    if (started)
        sender_log_unsent(tree);
}
