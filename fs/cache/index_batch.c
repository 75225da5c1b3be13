#include "fs/cache/index_batch.h"

#define CHUNK_BYTES 16384

struct index_batch *index_batch_new(bool whole)
{
    struct index_batch *batch = g_new0(struct index_batch, 1);
    batch->whole = whole;
    batch->changes = g_array_new(FALSE, FALSE, sizeof(struct index_change));
    batch->nodes = g_array_new(FALSE, FALSE, sizeof(struct index_node));
    batch->bytes = g_string_chunk_new(CHUNK_BYTES);
    return batch;
}

void index_batch_free(struct index_batch *batch)
{
    if (!batch)
        return;
    g_array_unref(batch->changes);
    g_array_unref(batch->nodes);
    g_string_chunk_free(batch->bytes);
    g_bytes_unref(batch->policy);
    g_free(batch);
}

bool index_batch_is_empty(const struct index_batch *batch)
{
    return !batch->whole && batch->changes->len == 0 && !batch->policy;
}

static void add(struct index_batch *batch, struct index_change change)
{
    if (change.name)
        change.name = g_string_chunk_insert(batch->bytes, change.name);
    g_array_append_val(batch->changes, change);
}

void index_put_node(struct index_batch *batch, const struct index_node *node)
{
    struct index_node kept = *node;
    if (node->target)
        kept.target = g_string_chunk_insert(batch->bytes, node->target);
    if (node->sums_length)
        kept.sums = g_string_chunk_insert_len(batch->bytes, node->sums, (gssize)node->sums_length);
    g_array_append_val(batch->nodes, kept);
    add(batch, (struct index_change){.verb = INDEX_PUT_NODE});
}

void index_delete_node(struct index_batch *batch, uint64_t number)
{
    add(batch, (struct index_change){.verb = INDEX_DELETE_NODE, .number = number});
}

void index_put_entry(struct index_batch *batch, uint64_t parent, const char *name, uint64_t number)
{
    add(batch, (struct index_change){INDEX_PUT_ENTRY, number, parent, name});
}

void index_delete_entry(struct index_batch *batch, uint64_t parent, const char *name)
{
    add(batch, (struct index_change){.verb = INDEX_DELETE_ENTRY, .parent = parent, .name = name});
}

void index_put_policy(struct index_batch *batch, GBytes *state)
{
    g_bytes_unref(batch->policy);
    batch->policy = g_bytes_ref(state);
}
