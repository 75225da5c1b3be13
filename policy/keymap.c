#include "policy/keymap.h"

#include <glib.h>

#define FIRST_CAPACITY 16

static void grow(struct keymap *map)
{
    struct keymap old = *map;
    map->capacity = MAX(FIRST_CAPACITY, 2 * old.capacity);
    map->slots = g_new0(struct keymap_slot, map->capacity);
    for (size_t i = 0; i < old.capacity; i++) {
        if (old.slots[i].value)
            map->slots[keymap_probe(map, old.slots[i].key)] = old.slots[i];
    }
    g_free(old.slots);
}

void keymap_clear(struct keymap *map)
{
    g_free(map->slots);
    *map = (struct keymap){0};
}

void keymap_add(struct keymap *map, uint64_t key, void *value)
{
    /* Linear probing slows sharply beyond half full. */
    if (2 * map->count >= map->capacity)
        grow(map);
    map->slots[keymap_probe(map, key)] = (struct keymap_slot){key, value};
    map->count++;
}

void keymap_remove(struct keymap *map, uint64_t key)
{
    size_t mask = map->capacity - 1;
    size_t hole = keymap_probe(map, key);

    /* Move back each later entry whose search would otherwise stop at the hole. */
    for (size_t at = (hole + 1) & mask; map->slots[at].value; at = (at + 1) & mask) {
        size_t from_home = (at - keymap_home(map, map->slots[at].key)) & mask;
        if (from_home >= ((at - hole) & mask)) {
            map->slots[hole] = map->slots[at];
            hole = at;
        }
    }
    map->slots[hole].value = NULL;
    map->count--;
}
