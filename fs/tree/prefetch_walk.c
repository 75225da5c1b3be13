#include "fs/tree/prefetch_state.h"

#include "base/clock.h"
#include "fs/tree/fresh.h"

#include <math.h>

/* Programs that pause for longer than this, and a few round trips, have stopped. */
#define PAUSE_SECONDS 2.0
#define PAUSE_TRIPS 8
/* Listings that are trusted for less would expire before they are used. */
#define LEAST_TIMEOUT 1.0

/* A thread that lists a folder and at once a subfolder walks. Other descents count half. */
#define CONVINCING 2
#define FIRST_ALLOWANCE 64
#define EARNED_BY_USE 8
#define MOST_ALLOWANCE 2048
#define MOST_IN_FLIGHT 128
/* Folders that are looked at in one go, so that a tree that is all fresh does not hold the lock. */
#define MOST_STEPS 256

/* What an entry takes on the wire, and, for a folder that was never listed, on the server's disk.
 */
#define ENTRY_WIRE_BYTES 120
#define ENTRY_DISK_BYTES 32

struct prefetch *prefetch_new(void)
{
    struct prefetch *prefetch = g_new0(struct prefetch, 1);
    sweep_init(&prefetch->sweep);
    return prefetch;
}

static bool may_list(const struct tree *tree)
{
    return prefetch_is_on(tree) && tree->settings->listing_timeout >= LEAST_TIMEOUT &&
           tree->settings->attr_timeout >= LEAST_TIMEOUT;
}

static bool has_paused(const struct tree *tree)
{
    return clock_now() - tree->prefetch->walk.active_at >
           PAUSE_SECONDS + PAUSE_TRIPS * tree->transfer.meter.latency;
}

static void walk_end(struct tree *tree)
{
    struct walk *walk = &tree->prefetch->walk;
    for (struct node *folder; (folder = g_queue_pop_head(&walk->folders));) {
        folder->dir->habits.queued--;
        node_unref(tree, folder);
    }
    node_unref(tree, g_steal_pointer(&walk->top));
    node_unref(tree, g_steal_pointer(&walk->relisted));
    walk->evidence = 0;
}

void prefetch_free(struct tree *tree)
{
    walk_end(tree);
    sweep_end(tree);
    g_array_unref(tree->prefetch->sweep.frames);
    g_free(g_steal_pointer(&tree->prefetch));
}

void prefetch_tick(struct tree *tree)
{
    if (has_paused(tree))
        walk_end(tree);
    sweep_end_if_idle(tree);
}

void walk_note_step(struct tree *tree)
{
    struct walk *walk = &tree->prefetch->walk;
    if (has_paused(tree)) {
        walk_end(tree);
        walk->burst_at = clock_now();
        walk->allowance = FIRST_ALLOWANCE;
    }
    walk->active_at = clock_now();
}

void prefetch_note_progress(struct tree *tree)
{
    tree->prefetch->walk.active_at = clock_now();
}

static void enqueue(struct walk *walk, struct node *folder, bool first)
{
    struct habits *habits = &folder->dir->habits;
    if ((walk->known_only && !folder->dir->complete) || habits->queued > first)
        return;
    habits->queued++;
    if (first)
        g_queue_push_head(&walk->folders, node_ref(folder));
    else
        g_queue_push_tail(&walk->folders, node_ref(folder));
}

/* Queues a folder's subfolders: ahead of all others if the program itself has got there. */
static void expand(struct walk *walk, struct node *folder, bool first)
{
    struct habits *habits = &folder->dir->habits;
    bool done = habits->expanded_at >= walk->burst_at && habits->expanded == folder->dir->edition;
    if (!folder->dir->complete || (done && !first))
        return;
    habits->expanded_at = clock_now();
    habits->expanded = folder->dir->edition;
    const GPtrArray *entries = dir_sorted(folder);
    for (unsigned i = 0; i < entries->len; i++) {
        const struct entry *entry = entries->pdata[first ? entries->len - 1 - i : i];
        if (S_ISDIR(entry->node->mode))
            enqueue(walk, entry->node, first);
    }
}

static void pump(struct tree *tree)
{
    struct walk *walk = &tree->prefetch->walk;
    if (!may_list(tree) || has_paused(tree) ||
        transfer_backend_state(&tree->transfer).link != BACKEND_LINK_UP)
        return;
    for (int step = 0; step < MOST_STEPS && walk->folders.length > 0 && walk->allowance > 0 &&
                       walk->in_flight < MOST_IN_FLIGHT;
         step++) {
        struct node *folder = g_queue_pop_head(&walk->folders);
        struct habits *habits = &folder->dir->habits;
        habits->queued--;
        if (fresh_start_list(tree, folder, BACKEND_BULK)) {
            habits->guessed = habits->guessing = true;
            walk->in_flight++;
            walk->allowance--;
        }
        expand(walk, folder, false); /* what was known of it need not wait for the new listing */
        node_unref(tree, folder);
    }
}

void walk_hurry(struct tree *tree, struct node *folder)
{
    enqueue(&tree->prefetch->walk, folder, true);
    pump(tree);
}

static void note_use(struct tree *tree, struct node *folder)
{
    struct walk *walk = &tree->prefetch->walk;
    if (!folder->dir->habits.guessed)
        return;
    folder->dir->habits.guessed = false;
    walk->allowance = MIN(walk->allowance + EARNED_BY_USE, MOST_ALLOWANCE);
}

static void set_top(struct tree *tree, struct node *top, bool known_only)
{
    struct walk *walk = &tree->prefetch->walk;
    node_ref(top);
    node_unref(tree, walk->top);
    walk->top = top;
    walk->known_only = known_only;
    expand(walk, top, false);
}

/* How much it says that `reader` lists something in this folder, which was listed before. */
static unsigned weigh_descent(const struct walk *walk, const struct node *folder, int reader)
{
    if (!folder || folder->dir->habits.read_at == 0)
        return 0;
    return (folder->dir->habits.read_at >= walk->burst_at) + (folder->dir->habits.reader == reader);
}

void prefetch_note_listing_read(struct tree *tree, const struct caller *caller, struct node *folder)
{
    struct walk *walk = &tree->prefetch->walk;
    if (!prefetch_is_on(tree))
        return;
    walk_note_step(tree);
    note_use(tree, folder);
    folder->dir->habits.read_at = walk->active_at;
    folder->dir->habits.reader = caller->id;

    unsigned weight = weigh_descent(walk, node_parent(folder), caller->id);
    walk->evidence += weight;
    if (weight == 0 || walk->evidence < CONVINCING)
        return;
    struct node *top = folder;
    while (weigh_descent(walk, node_parent(top), caller->id) > 0)
        top = node_parent(top);
    fresh_start_list(tree, folder, BACKEND_PROMPT); /* what is waited for goes first */
    set_top(tree, top, false);
    expand(walk, node_parent(folder), false);
    expand(walk, folder, true);
    pump(tree);
}

void prefetch_note_listed(struct tree *tree, struct node *folder)
{
    struct walk *walk = &tree->prefetch->walk;
    struct habits *habits = &folder->dir->habits;
    bool guessing = habits->guessing;
    habits->guessing = false;
    walk->in_flight -= guessing;
    if (!walk->top || !may_list(tree))
        return;
    bool reached = habits->read_at >= walk->burst_at;
    if ((guessing || reached) && node_is_within(folder, walk->top))
        expand(walk, folder, reached);
    pump(tree);
    sweep_resume(tree);
}

void prefetch_note_lookup(struct tree *tree, struct node *folder)
{
    if (!folder->dir->habits.guessed || !tree->prefetch->walk.top)
        return;
    walk_note_step(tree);
    note_use(tree, folder);
    pump(tree);
}

/* The round trips that a folder's listing would take on the wire, beyond its first two. */
static double listing_trips(const struct tree *tree, const struct node *folder)
{
    const struct meter *meter = &tree->transfer.meter;
    double entries = folder->dir->complete ? g_hash_table_size(folder->dir->entries)
                                           : (double)folder->version.size / ENTRY_DISK_BYTES;
    return entries * ENTRY_WIRE_BYTES / meter_bandwidth(meter) / fmax(meter->latency, 1e-3);
}

bool prefetch_expects_listing(const struct tree *tree, const struct node *folder)
{
    return folder->dir->asking && may_list(tree) && listing_trips(tree, folder) < 1;
}

/* Lookups in two folders, neither within the other, are a program checking a tree that it knows. */
static void note_relisted(struct tree *tree, struct node *folder)
{
    struct walk *walk = &tree->prefetch->walk;
    struct node *before = walk->relisted;
    walk->relisted = node_ref(folder);
    if (before && before->entries && !node_is_within(folder, before) &&
        !node_is_within(before, folder) && (!walk->top || walk->known_only)) {
        struct node *top = folder;
        while (!node_is_within(before, top))
            top = node_parent(top);
        set_top(tree, top, true);
        pump(tree);
    }
    node_unref(tree, before);
}

/* A folder is listed once its lookups have taken as long as the listing will. */
void prefetch_note_asking(struct tree *tree, struct node *folder)
{
    struct habits *habits = &folder->dir->habits;
    if (!may_list(tree))
        return;
    walk_note_step(tree);
    if (habits->asked_at < tree->prefetch->walk.burst_at)
        habits->asks = 0;
    habits->asked_at = clock_now();
    habits->asks++;

    bool known = folder->dir->complete;
    double trips = listing_trips(tree, folder);
    if (habits->asks < (known ? 0 : 1) + trips ||
        !fresh_start_list(tree, folder, trips < 1 ? BACKEND_PROMPT : BACKEND_BULK))
        return;
    habits->asks = 0;
    if (known)
        note_relisted(tree, folder);
}
