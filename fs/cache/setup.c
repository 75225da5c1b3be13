/* Opening the cache, taking over what an earlier mount left, and changing its settings. */
#include "fs/cache/cache_state.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/units.h"

#include <errno.h>
#include <math.h>

#define GIB (UINT64_C(1) << 30)
#define DEFAULT_BUDGET (10 * GIB)
/* The cache leaves one part in this many of its disk free, or MOST_LEFT_FREE if that is less. */
#define FREE_SHARE 20
#define MOST_LEFT_FREE GIB

int cache_open(const struct cache_settings *settings, void (*lost)(void *context, void *owner),
               void *context, struct cache **cache, struct problem *problem)
{
    struct cache *opened = g_new0(struct cache, 1);
    opened->lost = lost;
    opened->context = context;
    opened->copies = g_hash_table_new(g_int64_hash, g_int64_equal);
    opened->next_id = 1;

    int error = folder_open(settings->folder, settings->remote, &opened->folder, problem);
    if (!error)
        error = index_open(folder_path(opened->folder), settings->remote, &opened->index, problem);
    if (!error)
        error = ledger_new(settings->trace, &opened->ledger, problem);
    if (error) {
        cache_free(opened);
        return error;
    }
    folder_mark(opened->folder);

    opened->files = folder_list(opened->folder);
    opened->unclaimed = g_hash_table_new(g_int64_hash, g_int64_equal);
    for (unsigned i = 0; i < opened->files->len; i++)
        g_hash_table_add(opened->unclaimed, &g_array_index(opened->files, uint64_t, i));
    *cache = opened;
    return 0;
}

void cache_free(struct cache *cache)
{
    if (!cache)
        return;
    GHashTableIter copies;
    g_hash_table_iter_init(&copies, cache->copies);
    for (void *value; g_hash_table_iter_next(&copies, NULL, &value);) {
        struct copy *copy = value;
        store_free(copy->store, copy_is_whole(copy) || copy->left_behind);
        g_free(copy);
    }
    g_hash_table_unref(cache->copies);
    policy_free(cache->policy);
    ledger_free(cache->ledger);
    index_free(cache->index);
    folder_free(cache->folder);
    g_free(cache);
}

struct folder *cache_folder(const struct cache *cache)
{
    return cache->folder;
}

struct index *cache_index(const struct cache *cache)
{
    return cache->index;
}

struct ledger *cache_ledger(const struct cache *cache)
{
    return cache->ledger;
}

struct copy *cache_restore(struct cache *cache, const struct index_node *row, void *owner)
{
    /* A row may outlive its file, and must not come to name a later one. */
    cache->next_id = MAX(cache->next_id, row->copy_id + 1);
    if (g_hash_table_contains(cache->copies, &row->key) ||
        (row->size > 0 && !g_hash_table_contains(cache->unclaimed, &row->copy_id)))
        return NULL;
    struct store *store = row->size == 0 ? store_new(cache->folder, row->copy_id)
                                         : store_restore(cache->folder, row->copy_id, row->size,
                                                         row->sums, row->sums_length);
    if (!store)
        return NULL;
    if (row->size > 0)
        g_hash_table_remove(cache->unclaimed, &row->copy_id);

    struct copy *copy = g_new(struct copy, 1);
    *copy = (struct copy){
        .store = store,
        .owner = owner,
        .key = row->key,
        .size = row->size,
        .present = row->size,
        .guessed_at = row->copy_is_guess ? -HUGE_VAL : 0,
        .state = COPY_SYNCED,
    };
    cache_add(cache, copy);
    return copy;
}

static void measure_disk(struct cache *cache, struct disk_space space, uint64_t on_disk)
{
    /* Of copies that came or went during the look, there is no telling which the disk counted. */
    uint64_t reachable = MIN(on_disk, cache->used - cache->unfilled) + space.available;
    uint64_t left_free = MIN(space.total / FREE_SHARE, MOST_LEFT_FREE);
    cache->disk_total = space.total;
    cache->disk_limit = space.total > 0 && reachable > left_free ? reachable - left_free : 0;
}

void cache_note_space(struct cache *cache, struct disk_space space, uint64_t on_disk)
{
    if (space.total == 0) /* the disk did not say, which is no reason to empty the cache */
        return;
    measure_disk(cache, space, on_disk);
    cache_trim(cache);
}

static uint64_t resolve_budget(const struct cache *cache, const struct budget_choice *choice)
{
    if (choice->in_bytes)
        return choice->bytes;
    if (choice->disk_share > 0)
        return (uint64_t)(choice->disk_share * (double)cache->disk_total);
    return MIN(DEFAULT_BUDGET, MAX(cache->disk_limit / 2, cache->kept));
}

static void clear_unclaimed(struct cache *cache, bool keep)
{
    GHashTableIter ids;
    g_hash_table_iter_init(&ids, cache->unclaimed);
    for (void *value; g_hash_table_iter_next(&ids, &value, NULL);) {
        uint64_t id = *(uint64_t *)value;
        if (keep)
            folder_set_aside(cache->folder, id);
        else
            folder_discard(cache->folder, id);
        if (id < INT64_MAX)
            cache->next_id = MAX(cache->next_id, id + 1);
    }
    g_hash_table_unref(g_steal_pointer(&cache->unclaimed));
    g_array_unref(g_steal_pointer(&cache->files));
    folder_sweep(cache->folder);
}

struct resident {
    uint64_t id, key, charge;
    double cost;
};

static int by_age(const void *a, const void *b)
{
    uint64_t first = ((const struct resident *)a)->id;
    uint64_t second = ((const struct resident *)b)->id;
    return (first > second) - (first < second);
}

static void preload_shadows(const struct cache *cache)
{
    g_autoptr(GArray) residents = g_array_new(FALSE, FALSE, sizeof(struct resident));
    GHashTableIter copies;
    g_hash_table_iter_init(&copies, cache->copies);
    for (void *value; g_hash_table_iter_next(&copies, NULL, &value);) {
        const struct copy *copy = value;
        struct resident resident = {store_id(copy->store), copy->key, cache_charge(copy->size),
                                    copy->cost};
        if (copy->guessed_at == 0)
            g_array_append_val(residents, resident);
    }
    g_array_sort(residents, by_age);
    for (unsigned i = 0; i < residents->len; i++) {
        const struct resident *resident = &g_array_index(residents, struct resident, i);
        ledger_preload(cache->ledger, resident->key, resident->charge, resident->cost);
    }
}

void cache_start(struct cache *cache, const struct cache_settings *settings, bool keep_unnamed)
{
    clear_unclaimed(cache, keep_unnamed);
    struct disk_space space = folder_space(cache->folder);
    measure_disk(cache, space, cache->used);
    if (space.total == 0)
        cache->disk_limit = cache->used;
    cache->budget = resolve_budget(cache, &settings->budget);
    cache->chosen = settings->policy;
    ledger_configure(cache->ledger, cache->budget, &cache->chosen);

    struct policy_choice first =
        policy_is_auto(&cache->chosen) ? ledger_leader(cache->ledger) : cache->chosen;
    g_autoptr(GBytes) saved = index_read_policy(cache->index);
    cache_install_policy(cache, &first, saved);
    cache_trim(cache);
    folder_sweep(cache->folder);
    preload_shadows(cache);

    if (cache->kept > cache->budget) {
        log_warning("pinned and unsent files take %s, more than cache_size, so nothing else is "
                    "cached; unpin "
                    "some or raise cache_size",
                    units_size(cache->kept).text);
    }
}

int cache_set_budget(struct cache *cache, const struct budget_choice *choice,
                     struct problem *problem)
{
    uint64_t budget = resolve_budget(cache, choice);
    if (cache->kept > budget) {
        return problem_set(
            problem, -ENOSPC,
            "pinned and unsent files take %s, more than that cache_size; unpin some or sync first",
            units_size(cache->kept).text);
    }
    cache->budget = budget;
    cache_trim(cache);
    return 0;
}

void cache_set_policy(struct cache *cache, const struct policy_choice *choice)
{
    cache->chosen = *choice;
    if (policy_is_auto(choice))
        return;
    g_autoptr(GBytes) saved = policy_save(cache->policy);
    cache_install_policy(cache, choice, saved);
    cache->policy_changed = true;
}

GBytes *cache_save_policy(struct cache *cache, bool always)
{
    if (!cache->policy_changed && !always)
        return NULL;
    cache->policy_changed = false;
    return policy_save(cache->policy);
}

struct cache_status cache_get_status(const struct cache *cache)
{
    return (struct cache_status){
        .chosen = cache->chosen,
        .following = cache->following,
        .budget = cache->budget,
        .used = cache->used,
        .pinned = cache->pinned,
        .kept = cache->kept,
        .on_disk = cache->used - cache->unfilled,
        .copies = g_hash_table_size(cache->copies),
        .evictions = cache->evictions,
        .bytes_wasted = cache->bytes_wasted,
    };
}
