#include "fs/tree/node.h"

#include <string.h>
#include <xxhash.h>

/* The tables of nodes hold pointers to their numbers. */
G_STATIC_ASSERT(offsetof(struct node, number) == 0);

/* Random, so that a server cannot choose names that all collide. */
static uint64_t name_seed;

__attribute__((constructor)) static void choose_name_seed(void)
{
    name_seed = g_random_int();
}

static unsigned hash_name(const void *name)
{
    return (unsigned)XXH3_64bits_withSeed(name, strlen(name), name_seed);
}

static struct entry *entry_of(char *name)
{
    return name ? (struct entry *)(name - offsetof(struct entry, name)) : NULL;
}

uint64_t node_number_for(const struct node *folder, const char *name)
{
    return XXH3_64bits_withSeed(name, strlen(name), folder->number) >> 1;
}

struct node *node_new(struct tree *tree, uint64_t number, uint32_t mode)
{
    while (number == 0 || g_hash_table_contains(tree->nodes, &number))
        number++;
    struct node *node = g_new0(struct node, 1);
    node->number = number;
    node->mode = mode;
    node->uid = tree->local_uid;
    node->gid = tree->local_gid;
    node->links = 1;
    node->references = 1;
    if (S_ISDIR(mode)) {
        node->dir = g_new0(struct dir, 1);
        node->dir->entries = g_hash_table_new(hash_name, g_str_equal);
        node->dir->edition = 1;
    } else if (S_ISLNK(mode)) {
        node->link = g_new0(struct link, 1);
    }
    g_hash_table_add(tree->nodes, &node->number);
    return node;
}

struct node *node_ref(struct node *node)
{
    node->references++;
    return node;
}

static void destroy(struct node *node)
{
    if (S_ISDIR(node->mode)) {
        g_hash_table_unref(node->dir->entries);
        if (node->dir->sorted)
            g_ptr_array_unref(node->dir->sorted);
        GHashTable *tables[] = {node->dir->absent, node->dir->places, node->dir->claims,
                                node->dir->departed};
        for (size_t i = 0; i < G_N_ELEMENTS(tables); i++)
            g_clear_pointer(&tables[i], g_hash_table_unref);
        g_free(node->dir);
    } else if (S_ISLNK(node->mode)) {
        g_free(node->link->target);
        g_free(node->link);
    }
    while (node->entries) {
        g_autofree struct entry *entry = node->entries;
        node->entries = entry->next;
    }
    g_free(node);
}

void node_unref(struct tree *tree, struct node *node)
{
    if (!node || --node->references > 0)
        return;
    if (!g_hash_table_remove(tree->superseded, node))
        g_hash_table_remove(tree->nodes, &node->number);
    destroy(node);
}

void node_free_all(struct tree *tree)
{
    GHashTable *tables[] = {tree->nodes, tree->superseded};
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
        GHashTableIter nodes;
        g_hash_table_iter_init(&nodes, tables[i]);
        for (void *node; g_hash_table_iter_next(&nodes, &node, NULL);)
            destroy(node);
        g_hash_table_unref(tables[i]);
    }
}

void node_mark_unsaved(struct tree *tree, struct node *node)
{
    if (node->unsaved || !tree->batch)
        return;
    node->unsaved = true;
    g_ptr_array_add(tree->unsaved, node_ref(node));
}

void node_mark_changed(struct tree *tree, struct node *node)
{
    node->changed_at = ++tree->changes;
    node_mark_unsaved(tree, node);
}

void node_expire(struct tree *tree, struct node *node)
{
    for (struct entry *entry = node->entries; entry; entry = entry->next)
        entry->checked_at = 0;
    if (S_ISDIR(node->mode))
        node->dir->listed_at = 0;
    else if (S_ISLNK(node->mode))
        node->link->read_at = 0;
    kernel_drop_attributes(tree, node);
}

void node_set_pin(struct tree *tree, struct node *node, enum rule_switch pin)
{
    if (node->pin == pin)
        return;
    node->pin = pin & 3;
    if (pin == RULE_ON)
        g_hash_table_add(tree->pins, node);
    else
        g_hash_table_remove(tree->pins, node);
    node_mark_unsaved(tree, node);
}

static void note_new_edition(struct dir *dir)
{
    if (dir->sorted)
        g_ptr_array_unref(g_steal_pointer(&dir->sorted));
    dir->edition++;
    dir->old_listings = dir->listings;
}

struct node *node_supersede(struct tree *tree, struct node *node)
{
    g_hash_table_remove(tree->nodes, &node->number);
    g_hash_table_add(tree->superseded, node);
    struct node *newer = node_new(tree, node->number, node->mode);
    newer->links = node->links;
    newer->entries = g_steal_pointer(&node->entries);
    newer->entries->node = newer;
    node_set_pin(tree, newer, node->pin);
    node_set_pin(tree, node, RULE_SILENT);
    node_mark_unsaved(tree, newer);
    cache_drop(tree->cache, node->copy);
    node_unref(tree, node);
    return newer;
}

char *entry_path(const struct entry *entry)
{
    size_t length = 0;
    for (const struct entry *step = entry; step->parent; step = step->parent->entries)
        length += strlen(step->name) + 1;
    char *path = g_malloc0(MAX(length, 1));
    for (const struct entry *step = entry; step->parent; step = step->parent->entries) {
        size_t part = strlen(step->name);
        length -= part + 1;
        memcpy(path + length, step->name, part);
        if (length > 0)
            path[length - 1] = '/';
    }
    return path;
}

char *node_path(const struct node *node)
{
    return node->entries ? entry_path(node->entries) : NULL;
}

bool node_is_within(const struct node *inner, const struct node *outer)
{
    while (inner && inner != outer)
        inner = node_parent(inner);
    return inner != NULL;
}

void node_walk(struct tree *tree, struct node *node,
               void (*visit)(struct tree *tree, struct node *node, void *context), void *context)
{
    g_autoptr(GPtrArray) waiting = g_ptr_array_new();
    g_ptr_array_add(waiting, node);
    while (waiting->len > 0) {
        node = g_ptr_array_remove_index_fast(waiting, waiting->len - 1);
        visit(tree, node, context);
        if (!S_ISDIR(node->mode))
            continue;
        GHashTableIter names;
        g_hash_table_iter_init(&names, node->dir->entries);
        for (void *name; g_hash_table_iter_next(&names, &name, NULL);)
            g_ptr_array_add(waiting, entry_of(name)->node);
    }
}

struct entry *entry_find(const struct node *folder, const char *name)
{
    return entry_of(g_hash_table_lookup(folder->dir->entries, name));
}

struct entry *entry_add(struct tree *tree, struct node *folder, const char *name, struct node *node)
{
    size_t size = strlen(name) + 1;
    struct entry *entry = g_malloc(sizeof *entry + size);
    *entry = (struct entry){.parent = folder, .node = node_ref(node), .next = node->entries};
    memcpy(entry->name, name, size);
    node->entries = entry;
    if (!folder)
        return entry;
    g_hash_table_add(folder->dir->entries, entry->name);
    if (folder->dir->absent)
        g_hash_table_remove(folder->dir->absent, name);
    note_new_edition(folder->dir);
    tree->entry_count++;
    if (tree->batch)
        index_put_entry(tree->batch, folder->number, name, node->number);
    return entry;
}

/* Frees an entry that its folder no longer has, and adds those that must follow it to `doomed`. */
static void discard_entry(struct tree *tree, struct entry *entry, GPtrArray *doomed,
                          GPtrArray *released)
{
    struct node *node = entry->node;
    struct entry **place = &node->entries;
    while (*place != entry)
        place = &(*place)->next;
    *place = entry->next;
    tree->entry_count--;
    if (tree->batch)
        index_delete_entry(tree->batch, entry->parent->number, entry->name);
    g_free(entry);
    g_ptr_array_add(released, node);
    if (node->entries)
        return;

    if (tree->batch)
        index_delete_node(tree->batch, node->number);
    node_set_pin(tree, node, RULE_SILENT);
    cache_drop(tree->cache, node->copy);
    if (!S_ISDIR(node->mode))
        return;
    GHashTableIter names;
    g_hash_table_iter_init(&names, node->dir->entries);
    for (void *name; g_hash_table_iter_next(&names, &name, NULL);)
        g_ptr_array_add(doomed, entry_of(name));
    g_hash_table_remove_all(node->dir->entries);
    note_new_edition(node->dir);
}

void entry_remove(struct tree *tree, struct entry *entry)
{
    g_hash_table_remove(entry->parent->dir->entries, entry->name);
    note_new_edition(entry->parent->dir);
    g_autoptr(GPtrArray) doomed = g_ptr_array_new();
    g_autoptr(GPtrArray) released = g_ptr_array_new();
    g_ptr_array_add(doomed, entry);
    for (unsigned i = 0; i < doomed->len; i++)
        discard_entry(tree, doomed->pdata[i], doomed, released);
    for (unsigned i = 0; i < released->len; i++)
        node_unref(tree, released->pdata[i]);
}

static int by_name(const void *a, const void *b)
{
    return strcmp((*(struct entry *const *)a)->name, (*(struct entry *const *)b)->name);
}

const GPtrArray *dir_sorted(const struct node *folder)
{
    struct dir *dir = folder->dir;
    if (dir->sorted)
        return dir->sorted;
    dir->sorted = g_ptr_array_sized_new(g_hash_table_size(dir->entries));
    GHashTableIter names;
    g_hash_table_iter_init(&names, dir->entries);
    for (void *name; g_hash_table_iter_next(&names, &name, NULL);)
        g_ptr_array_add(dir->sorted, entry_of(name));
    g_ptr_array_sort(dir->sorted, by_name);
    return dir->sorted;
}

unsigned dir_position(const struct node *folder, const char *name)
{
    const GPtrArray *sorted = dir_sorted(folder);
    unsigned low = 0;
    unsigned high = sorted->len;
    while (low < high) {
        unsigned middle = low + (high - low) / 2;
        if (strcmp(((struct entry *)sorted->pdata[middle])->name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static bool kernel_holds(const struct tree *tree, const struct node *node)
{
    return tree->kernel && (node->lookups > 0 || node == tree->root);
}

void kernel_drop_attributes(const struct tree *tree, struct node *node)
{
    if (kernel_holds(tree, node))
        tree->kernel->drop_attributes(tree->kernel->context, node);
}

void kernel_drop_pages(const struct tree *tree, struct node *node)
{
    if (kernel_holds(tree, node))
        tree->kernel->drop_pages(tree->kernel->context, node);
}

void kernel_drop_name(const struct tree *tree, struct node *folder, const char *name)
{
    if (kernel_holds(tree, folder))
        tree->kernel->drop_name(tree->kernel->context, folder, name);
}
