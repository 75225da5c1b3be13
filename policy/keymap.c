#include "policy/keymap.h"

#include "policy/random.h"

#include <glib.h>

#define FIRST_CAPACITY 16

static size_t home_of(const struct keymap *map, uint64_t key)
{
    return (size_t)random_mix(key) & (map->capacity - 1);
}

/* The slot that holds `key`, or else the free one where it belongs. */
static size_t probe(const struct keymap *map, uint64_t key)
{
    size_t at = home_of(map, key);
    while (map->slots[at].value && map->slots[at].key != key)
        at = (at + 1) & (map->capacity - 1);
    return at;
}

static void grow(struct keymap *map)
{
    struct keymap old = *map;
    map->capacity = MAX(FIRST_CAPACITY, 2 * old.capacity);
    map->slots = g_new0(struct keymap_slot, map->capacity);
    for (size_t i = 0; i < old.capacity; i++) {
        if (old.slots[i].value)
            map->slots[probe(map, old.slots[i].key)] = old.slots[i];
    }
    g_free(old.slots);
}

void keymap_clear(struct keymap *map)
{
    g_free(map->slots);
    *map = (struct keymap){0};
}

void *keymap_find(const struct keymap *map, uint64_t key)
{
    return map->count ? map->slots[probe(map, key)].value : NULL;
}

void keymap_add(struct keymap *map, uint64_t key, void *value)
{
    /* Linear probing slows sharply beyond two thirds full. */
    if (3 * map->count >= 2 * map->capacity)
        grow(map);
    map->slots[probe(map, key)] = (struct keymap_slot){key, value};
    map->count++;
}

void keymap_prefetch(const struct keymap *map, uint64_t key)
{
    if (map->slots)
        __builtin_prefetch(&map->slots[home_of(map, key)]);
}

void keymap_remove(struct keymap *map, uint64_t key)
{
    size_t mask = map->capacity - 1;
    size_t hole = probe(map, key);

    /* Move back each later entry whose search would otherwise stop at the hole. */
    for (size_t at = (hole + 1) & mask; map->slots[at].value; at = (at + 1) & mask) {
        size_t from_home = (at - home_of(map, map->slots[at].key)) & mask;
        if (from_home >= ((at - hole) & mask)) {
            map->slots[hole] = map->slots[at];
            hole = at;
        }
    }
    map->slots[hole].value = NULL;
    map->count--;
}
