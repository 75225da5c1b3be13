/*
 * A map from 64-bit keys to pointers. It stands in for GHashTable because replay spends most of its
 * time here: a look-up touches one cache line, and a removal leaves no tombstone.
 */
#pragma once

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

/* NULL if the key is absent. */
void *keymap_find(const struct keymap *map, uint64_t key);

/* The key must be absent, and `value` not NULL. */
void keymap_add(struct keymap *map, uint64_t key, void *value);

/* Starts to load the key's slot, so that a look-up a little later need not wait for memory. */
#define KEYMAP_LOOKAHEAD 16
void keymap_prefetch(const struct keymap *map, uint64_t key);

/* The key must be present. */
void keymap_remove(struct keymap *map, uint64_t key);
