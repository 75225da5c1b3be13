#include "fs/tree/keeper.h"

#include "base/clock.h"
#include "base/log.h"
#include "fs/tree/gather.h"
#include "fs/tree/listing.h"
#include "fs/tree/persist.h"
#include "fs/tree/prefetch.h"
#include "fs/tree/rules.h"
#include "fs/tree/standby.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define TICK_SECONDS 1.0
#define POLICY_SECONDS 30.0
/* After the index could not be written. The next try writes all of it. */
#define RETRY_SECONDS 10.0

/* Beyond this many names, those that nothing depends on are forgotten once they have expired. */
#define MOST_NAMES_KEPT 2000000
#define FORGET_SECONDS 60.0

/* Pins are checked once per timeout, but not more often than this, nor for over a tenth of the
 * time. */
#define LEAST_PIN_SECONDS 1.0
#define PIN_REST 10

struct keeper {
    struct tree *tree;
    bool started;
    bool checks; /* of the invariants, at every tick */
    pthread_t housekeeper, pin_keeper;
    pthread_cond_t wake;
    double forgot_at;

    pthread_mutex_t save_lock; /* taken before the tree's */
    double policy_saved_at;
    double failed_at;
};

struct pin_caller {
    struct caller caller;
    struct tree *tree;
};

struct keeper *keeper_new(struct tree *tree)
{
    struct keeper *keeper = g_new0(struct keeper, 1);
    keeper->tree = tree;
    keeper->checks = g_strcmp0(getenv("LANDLORDFS_CHECK"), "1") == 0;
    keeper->policy_saved_at = clock_now();
    pthread_cond_init(&keeper->wake, NULL);
    pthread_mutex_init(&keeper->save_lock, NULL);
    return keeper;
}

static int save(struct keeper *keeper, bool now)
{
    WITH_LOCK(&keeper->save_lock);
    if (!now && keeper->failed_at > 0 && clock_now() - keeper->failed_at < RETRY_SECONDS)
        return 0;
    bool with_policy = now || clock_now() - keeper->policy_saved_at > POLICY_SECONDS;
    if (with_policy)
        keeper->policy_saved_at = clock_now();
    int error = persist_save(keeper->tree, with_policy);
    const char *folder = folder_path(cache_folder(keeper->tree->cache));
    if (error && keeper->failed_at == 0 && folder)
        log_warning("cannot save the index in %s: %s; until its disk is put right, the next mount "
                    "will fetch files again",
                    folder, strerror(-error));
    keeper->failed_at = error ? clock_now() : 0;
    return error;
}

int keeper_save(struct keeper *keeper)
{
    return save(keeper, true);
}

static bool is_needed(const struct node *node)
{
    return node->references > 1 || node->copy || node->pin != RULE_SILENT || node->own_link ||
           (S_ISDIR(node->mode) && g_hash_table_size(node->dir->entries) > 0);
}

static void collect_unneeded(struct tree *tree, struct node *node, void *unneeded)
{
    const struct node *folder = node_parent(node);
    if (folder && !is_needed(node) && folder->dir->listings == 0 &&
        clock_now() - node->entries->checked_at > FORGET_SECONDS && !rules_pin(tree, folder))
        g_ptr_array_add(unneeded, node->entries);
}

static void forget_names(struct tree *tree)
{
    g_autoptr(GPtrArray) unneeded = g_ptr_array_new();
    node_walk(tree, tree->root, collect_unneeded, unneeded);
    for (unsigned i = 0; i < unneeded->len; i++) {
        struct entry *entry = unneeded->pdata[i];
        entry->parent->dir->complete = false;
        entry->parent->dir->listed_at = 0;
        node_mark_unsaved(tree, entry->parent);
        entry_remove(tree, entry);
    }
}

static void check_node(struct tree *tree, struct node *node, void *context)
{
    (void)context;
    g_assert(node->entries && g_hash_table_lookup(tree->nodes, &node->number) == node);
    g_assert(!node->copy || (node->copy->owner == node && node->copy->key == node->key));
    g_assert(!copy_is_whole(node->copy) || node->copy->size == node->version.size || node->debt);
}

static void check(struct tree *tree)
{
    cache_check(tree->cache);
    node_walk(tree, tree->root, check_node, NULL);
}

static void tick(struct keeper *keeper)
{
    struct tree *tree = keeper->tree;
    struct folder *folder = cache_folder(tree->cache);
    struct disk_space space = {0};
    uint64_t on_disk = cache_get_status(tree->cache).on_disk;
    WITHOUT_LOCK(&tree->transfer.lock) {
        folder_sweep(folder);
        space = folder_space(folder);
    }
    cache_note_space(tree->cache, space, on_disk);
    listing_expire_open(tree);
    prefetch_tick(tree);
    standby_expire(tree, false);
    if (tree->entry_count > MOST_NAMES_KEPT && clock_now() - keeper->forgot_at > FORGET_SECONDS) {
        keeper->forgot_at = clock_now();
        forget_names(tree);
    }
    if (keeper->checks)
        check(tree);
    WITHOUT_LOCK(&tree->transfer.lock) {
        folder_sweep(folder);
        save(keeper, false);
    }
}

/* Returns false once the tree is ending. */
static bool rest(struct keeper *keeper, double seconds)
{
    double until = clock_now() + seconds;
    while (!keeper->tree->ending && clock_now() < until)
        lock_wait_for(&keeper->wake, &keeper->tree->transfer.lock, until - clock_now());
    return !keeper->tree->ending;
}

static void *keep_house(void *argument)
{
    struct keeper *keeper = argument;
    TREE_LOCK(keeper->tree);
    while (rest(keeper, TICK_SECONDS))
        tick(keeper);
    return NULL;
}

static bool tree_is_ending(const struct caller *caller, bool firmly)
{
    (void)firmly;
    struct tree *tree = ((const struct pin_caller *)caller)->tree;
    TREE_LOCK(tree);
    return tree->ending;
}

static void *keep_pins(void *argument)
{
    struct keeper *keeper = argument;
    struct tree *tree = keeper->tree;
    TREE_LOCK(tree);
    int last_error = 0;
    for (double pause = 0; rest(keeper, pause);) {
        struct pin_caller pinner = {{tree_is_ending, clock_now(), 0}, tree};
        pause = LEAST_PIN_SECONDS;
        if (transfer_backend_state(&tree->transfer).link != BACKEND_LINK_UP)
            continue;
        struct problem problem;
        int error = gather_pinned(tree, &pinner.caller, &problem);
        if (error && error != last_error && error != -EINTR && !backend_is_outage(error))
            log_warning("a pin is not up to date: %s", problem.text);
        last_error = error;
        pause = fmax(fmax(pause, tree->settings->listing_timeout),
                     PIN_REST * (clock_now() - pinner.caller.since));
    }
    return NULL;
}

void keeper_start(struct keeper *keeper)
{
    keeper->started = true;
    keeper->housekeeper = thread_start("keeper", keep_house, keeper);
    keeper->pin_keeper = thread_start("pins", keep_pins, keeper);
}

void keeper_stop(struct keeper *keeper)
{
    if (!keeper->started)
        return;
    {
        TREE_LOCK(keeper->tree);
        pthread_cond_broadcast(&keeper->wake);
    }
    pthread_join(keeper->pin_keeper, NULL);
    pthread_join(keeper->housekeeper, NULL);
}

void keeper_free(struct keeper *keeper)
{
    if (keeper->checks) {
        const struct transfer *transfer = &keeper->tree->transfer;
        check(keeper->tree);
        g_assert(transfer->in_flight == 0 && transfer->in_memory == 0 && transfer->unsent == 0);
    }
    pthread_cond_destroy(&keeper->wake);
    pthread_mutex_destroy(&keeper->save_lock);
    g_free(keeper);
}
