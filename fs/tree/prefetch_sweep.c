#include "fs/tree/prefetch_state.h"

#include "base/clock.h"
#include "fs/tree/file.h"
#include "fs/tree/fresh.h"
#include "fs/tree/rules.h"
#include "fs/tree/standby.h"

#include <math.h>
#include <string.h>

/* Opens that lie further apart than this are not one run. */
#define PAUSE_SECONDS 10.0

/* Opens in one folder that start a sweep: after its listing was read, in its order, or in any. */
#define OPENS_AFTER_LISTING 2
#define STEPS_IN_ORDER 2
#define OPENS_IN_ANY_ORDER 4

/*
 * A sweep may waste what the link carries in a few round trips. A guess that is used has saved two,
 * so it earns its own bytes back and one round trip's more.
 */
#define FIRST_TRIPS 4
#define LEAST_TRIP_BYTES (128.0 * 1024)
#define MOST_ALLOWANCE (64.0 * 1024 * 1024)

#define MOST_IN_FLIGHT 128
/* Entries that are looked at in one go, so that a tree that is all cached does not hold the lock.
 */
#define MOST_STEPS 1024

/* A folder is gone through from just after `start`, to its end, and round to `start` again. */
struct frame {
    struct node *folder;
    char *start;
    char *last;
    bool wrapped;
};

void sweep_init(struct sweep *sweep)
{
    sweep->frames = g_array_new(FALSE, FALSE, sizeof(struct frame));
}

static struct frame *innermost(const struct sweep *sweep)
{
    return &g_array_index(sweep->frames, struct frame, sweep->frames->len - 1);
}

static void pop_frame(struct tree *tree)
{
    struct sweep *sweep = &tree->prefetch->sweep;
    struct frame *frame = innermost(sweep);
    node_unref(tree, frame->folder);
    g_free(frame->start);
    g_free(frame->last);
    g_array_set_size(sweep->frames, sweep->frames->len - 1);
}

static struct frame frame_at(struct node *folder, const char *name)
{
    return (struct frame){node_ref(folder), g_strdup(name), g_strdup(name), false};
}

static void drop_frames(struct tree *tree)
{
    while (tree->prefetch->sweep.frames->len > 0)
        pop_frame(tree);
}

void sweep_end(struct tree *tree)
{
    drop_frames(tree);
    tree->prefetch->sweep.started_at = 0;
}

void sweep_end_if_idle(struct tree *tree)
{
    if (clock_now() - tree->prefetch->sweep.active_at > PAUSE_SECONDS)
        sweep_end(tree);
}

static double trip_bytes(const struct tree *tree)
{
    const struct meter *meter = &tree->transfer.meter;
    return fmax(meter_bandwidth(meter) * meter->latency, LEAST_TRIP_BYTES);
}

static struct entry *next_entry(struct frame *frame)
{
    const GPtrArray *entries = dir_sorted(frame->folder);
    unsigned at = dir_position(frame->folder, frame->last);
    if (at < entries->len && strcmp(((struct entry *)entries->pdata[at])->name, frame->last) == 0)
        at++;
    if (at == entries->len && !frame->wrapped) {
        frame->wrapped = true;
        frame->last[0] = '\0';
        at = 0;
    }
    struct entry *entry = at < entries->len ? entries->pdata[at] : NULL;
    return entry && (!frame->wrapped || strcmp(entry->name, frame->start) < 0) ? entry : NULL;
}

static bool is_candidate(const struct tree *tree, const struct node *node)
{
    return !node->copy && !node->file && !node->debt && !node->sizeless &&
           node->version.size <= SMALL_FILE &&
           node->opened_at < tree->prefetch->sweep.started_at - PAUSE_SECONDS &&
           !rules_exclude(tree, node);
}

static void note_tried(struct sweep *sweep, struct node *node, uint64_t charge)
{
    node->opened_at = sweep->started_at - PAUSE_SECONDS; /* so that it is tried only once */
    sweep->allowance -= (double)charge;
}

/* Returns false if the sweep must wait before this file, for room or for allowance. */
static bool guess(struct tree *tree, struct node *node)
{
    struct sweep *sweep = &tree->prefetch->sweep;
    uint64_t size = node->version.size;
    uint64_t charge = cache_charge(size);
    if (!is_candidate(tree, node) || (double)size > fmax(sweep->allowance, 2 * trip_bytes(tree)))
        return true;
    uint64_t room = cache_room_for_guesses(tree->cache, sweep->claim);
    if (sweep->in_flight_bytes + charge > room && sweep->claim == CLAIM_WEAK_GUESS) {
        if (standby_prepare(tree, node))
            note_tried(sweep, node, STORE_PAGE);
        return true;
    }
    if (sweep->in_flight_bytes + charge > room)
        return charge > cache_most_guessed(tree->cache) / 2;
    if (!cache_may_admit(tree->cache, size, supply_price(tree, node, size).cost, sweep->claim))
        return true;

    struct file *file = file_visit(tree, node);
    if (supply_fetch(file, sweep->claim)) {
        file->guessed = charge;
        note_tried(sweep, node, charge);
        sweep->in_flight++;
        sweep->in_flight_bytes += charge;
    }
    file_leave(file);
    return true;
}

/* Returns false if the sweep must wait. */
static bool step(struct tree *tree)
{
    struct sweep *sweep = &tree->prefetch->sweep;
    const struct walk *walk = &tree->prefetch->walk;
    struct frame *frame = innermost(sweep);
    struct entry *entry = next_entry(frame);
    if (!entry) {
        pop_frame(tree);
        return true;
    }
    struct node *node = entry->node;
    bool descend = S_ISDIR(node->mode) && walk->top && !walk->known_only &&
                   node_is_within(frame->folder, walk->top);
    if (descend && !node->dir->complete) {
        walk_hurry(tree, node);
        if (node->dir->asking)
            return false;
    }
    if (S_ISREG(node->mode) && !guess(tree, node))
        return false;
    if (S_ISLNK(node->mode) && walk->top && fresh_start_target(tree, node))
        sweep->allowance -= STORE_PAGE;

    g_free(frame->last);
    frame->last = g_strdup(entry->name);
    if (descend) {
        struct frame inner = frame_at(node, "");
        g_array_append_val(sweep->frames, inner);
    }
    return true;
}

static void pump(void *argument)
{
    struct tree *tree = argument;
    struct sweep *sweep = &tree->prefetch->sweep;
    sweep->queued = false;
    if (!prefetch_is_on(tree) || transfer_backend_state(&tree->transfer).link != BACKEND_LINK_UP)
        return;
    for (int steps = 0; steps < MOST_STEPS && sweep->frames->len > 0 && sweep->allowance > 0 &&
                        sweep->in_flight < MOST_IN_FLIGHT && step(tree);
         steps++)
        continue;
}

void sweep_resume(struct tree *tree)
{
    struct sweep *sweep = &tree->prefetch->sweep;
    if (sweep->queued || sweep->frames->len == 0 || !prefetch_is_on(tree))
        return;
    sweep->queued = true;
    transfer_defer(&tree->transfer, pump, tree);
}

void prefetch_note_guess_ended(struct tree *tree, uint64_t charge)
{
    tree->prefetch->sweep.in_flight--;
    tree->prefetch->sweep.in_flight_bytes -= charge;
    sweep_resume(tree);
}

/* Puts the sweep just after `entry`, within the folders above it that are being walked. */
static void start_after(struct tree *tree, const struct entry *entry, enum claim claim)
{
    struct sweep *sweep = &tree->prefetch->sweep;
    const struct walk *walk = &tree->prefetch->walk;
    if (sweep->started_at == 0) {
        sweep->started_at = clock_now();
        sweep->proven = false;
        sweep->allowance = FIRST_TRIPS * trip_bytes(tree);
    }
    sweep->claim = claim;
    drop_frames(tree);
    bool walked = walk->top && !walk->known_only && node_is_within(entry->parent, walk->top);
    for (;; entry = entry->parent->entries) {
        struct frame frame = frame_at(entry->parent, entry->name);
        g_array_prepend_val(sweep->frames, frame);
        if (!walked || entry->parent == walk->top)
            break;
    }
    sweep_resume(tree);
}

static bool follows_last_open(const struct entry *entry)
{
    const GPtrArray *entries = dir_sorted(entry->parent);
    unsigned at = dir_position(entry->parent, entry->name);
    /* A program may pass over a few, as `cat *.c` does. */
    for (unsigned back = 1; back <= MIN(at, 3); back++) {
        const struct node *before = ((struct entry *)entries->pdata[at - back])->node;
        if (before->opened_at == entry->parent->dir->habits.opened_at)
            return true;
    }
    return false;
}

static void note_habit(struct node *node, bool needs_order)
{
    struct node *folder = node_parent(node);
    struct habits *habits = &folder->dir->habits;
    double now = clock_now();
    if (now - habits->opened_at > PAUSE_SECONDS) {
        habits->run_at = now;
        habits->opens = habits->in_order = 0;
        habits->revisited = false;
    }
    if (node->opened_at != habits->opened_at || habits->opens == 0) {
        habits->revisited |= node->opened_at >= habits->run_at;
        bool in_order = needs_order && habits->opens > 0 && follows_last_open(node->entries);
        habits->in_order = in_order ? habits->in_order + 1 : 0;
        habits->opens++;
    }
    node->opened_at = habits->opened_at = now;
}

void prefetch_note_open(struct tree *tree, const struct caller *caller, struct node *node,
                        bool missed, bool guessed)
{
    struct sweep *sweep = &tree->prefetch->sweep;
    if (!prefetch_is_on(tree) || !node->entries)
        return;
    walk_note_step(tree);
    sweep_end_if_idle(tree);
    sweep->active_at = clock_now();
    struct node *folder = node_parent(node);
    const struct habits *habits = &folder->dir->habits;
    note_habit(node, (missed || guessed) && folder->dir->complete);
    /* A program that comes back to files picks them at random, and nothing is to be lost for it. */
    if (habits->revisited && sweep->frames->len > 0)
        sweep->claim = CLAIM_WEAK_GUESS;

    if (guessed) {
        double earned = (double)cache_charge(node->version.size) + trip_bytes(tree);
        sweep->allowance = fmin(sweep->allowance + earned, MOST_ALLOWANCE);
        sweep->proven = true;
        sweep_resume(tree);
    }
    if (!missed || node->version.size > SMALL_FILE)
        return;

    bool own_listing = habits->read_at > 0 && habits->reader == caller->id;
    bool listed = own_listing || habits->read_at >= tree->prefetch->walk.burst_at;
    bool proven = sweep->started_at > 0 && sweep->proven;
    bool in_order = habits->in_order >= STEPS_IN_ORDER;
    if (!(listed && (proven || habits->opens >= OPENS_AFTER_LISTING)) && !in_order &&
        habits->opens < OPENS_IN_ANY_ORDER)
        return;
    bool good = !habits->revisited && (in_order || own_listing || (listed && proven));
    if (folder->dir->complete)
        start_after(tree, node->entries, good ? CLAIM_GOOD_GUESS : CLAIM_WEAK_GUESS);
}
