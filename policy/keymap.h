/*
 * A map from 64-bit keys to pointers. It stands in for GHashTable because replay spends most of its
 * time here: a look-up touches one cache line, and a removal leaves no tombstone.
 */
#pragma once

#include "policy/random.h"

#include <stddef.h>
#include <stdint.h>

struct keymap_slot {
    uint64_t key;
    void *value; /* NULL if the slot is free */
};

/* All zeros is an empty map. */
struct keymap {
    struct keymap_slot *slots;
    size_t capacity; /* 0, or a power of two */
    size_t count;
};

void keymap_clear(struct keymap *map);

/* The key must be absent, and `value` not NULL. */
void keymap_add(struct keymap *map, uint64_t key, void *value);

/* The key must be present. */
void keymap_remove(struct keymap *map, uint64_t key);

static inline size_t keymap_home(const struct keymap *map, uint64_t key)
{
    return (size_t)random_mix(key) & (map->capacity - 1);
}

/* The slot that holds `key`, or else the free one where it belongs. */
static inline size_t keymap_probe(const struct keymap *map, uint64_t key)
{
    size_t at = keymap_home(map, key);
    while (map->slots[at].value && map->slots[at].key != key)
        at = (at + 1) & (map->capacity - 1);
    return at;
}

/* NULL if the key is absent. */
static inline void *keymap_find(const struct keymap *map, uint64_t key)
{
    return map->count ? map->slots[keymap_probe(map, key)].value : NULL;
}

/* Starts to load the key's slot, so that a look-up so many steps later need not wait for memory. */
#define KEYMAP_LOOKAHEAD 16
__attribute__((always_inline)) static inline void keymap_prefetch(const struct keymap *map,
                                                                  uint64_t key)
{
    if (map->slots)
        __builtin_prefetch(&map->slots[keymap_home(map, key)]);
}
