#include "fs/cache/edits.h"

#define MOST_RANGES 4096

static struct range *range_at(const struct edits *edits, unsigned position)
{
    return &g_array_index(edits->ranges, struct range, position);
}

static void join_nearest(struct edits *edits)
{
    unsigned best = 1;
    for (unsigned i = 2; i < edits->ranges->len; i++) {
        if (range_at(edits, i)->start - range_at(edits, i - 1)->end <
            range_at(edits, best)->start - range_at(edits, best - 1)->end)
            best = i;
    }
    range_at(edits, best - 1)->end = range_at(edits, best)->end;
    g_array_remove_index(edits->ranges, best);
}

void edits_add(struct edits *edits, uint64_t start, uint64_t end)
{
    if (edits->whole || start >= end)
        return;
    if (!edits->ranges)
        edits->ranges = g_array_new(FALSE, FALSE, sizeof(struct range));
    unsigned after = edits->ranges->len;
    while (after > 0 && range_at(edits, after - 1)->start > end)
        after--;
    struct range joined = {start, end};
    unsigned first = after;
    for (; first > 0 && range_at(edits, first - 1)->end >= start; first--) {
        joined.start = MIN(joined.start, range_at(edits, first - 1)->start);
        joined.end = MAX(joined.end, range_at(edits, first - 1)->end);
    }
    g_array_remove_range(edits->ranges, first, after - first);
    g_array_insert_val(edits->ranges, first, joined);
    if (edits->ranges->len > MOST_RANGES)
        join_nearest(edits);
}

void edits_cut(struct edits *edits, uint64_t size)
{
    if (size == 0) {
        edits_clear(edits);
        edits->whole = true;
    }
    if (edits->whole)
        return;
    edits->floor = edits->cut ? MIN(edits->floor, size) : size;
    edits->cut = true;
    while (edits->ranges && edits->ranges->len > 0) {
        struct range *last = range_at(edits, edits->ranges->len - 1);
        last->end = MIN(last->end, size);
        if (last->start < size)
            break;
        g_array_set_size(edits->ranges, edits->ranges->len - 1);
    }
}

void edits_merge(struct edits *edits, const struct edits *later)
{
    if (later->whole || later->cut)
        edits_cut(edits, later->whole ? 0 : later->floor);
    for (unsigned i = 0; later->ranges && i < later->ranges->len; i++)
        edits_add(edits, range_at(later, i)->start, range_at(later, i)->end);
}

uint64_t edits_bytes(const struct edits *edits, uint64_t size)
{
    uint64_t bytes = edits->whole ? size : 0;
    for (unsigned i = 0; edits->ranges && i < edits->ranges->len; i++)
        bytes += range_at(edits, i)->end - range_at(edits, i)->start;
    return bytes;
}

void edits_clear(struct edits *edits)
{
    if (edits->ranges)
        g_array_unref(edits->ranges);
    *edits = (struct edits){0};
}
