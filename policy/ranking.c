#include "policy/ranking.h"

#include <glib.h>

#define IN_QUEUE UINT32_MAX
#define FIRST_CAPACITY 16

/* Four children to a node halve the depth, and lie side by side in memory. */
#define CHILDREN 4

struct ranking_entry {
    struct rank rank; /* a copy, so that comparing does not visit the file */
    struct ranked_file *file;
};

static bool is_below(const struct rank *a, const struct rank *b)
{
    /* Without branches: inside a heap the outcome cannot be predicted. */
    return (a->value < b->value) | ((a->value == b->value) & (a->tie < b->tie));
}

static void put(struct ranking *ranking, size_t place, struct ranking_entry entry)
{
    ranking->heap[place] = entry;
    entry.file->place = (uint32_t)place;
}

/* Fills the vacant `place` with `entry`, and moves it up or down to where it belongs. */
static void settle(struct ranking *ranking, size_t place, struct ranking_entry entry)
{
    const struct ranking_entry *heap = ranking->heap;

    while (place > 0 && is_below(&entry.rank, &heap[(place - 1) / CHILDREN].rank)) {
        put(ranking, place, heap[(place - 1) / CHILDREN]);
        place = (place - 1) / CHILDREN;
    }
    while (CHILDREN * place + 1 < ranking->heap_length) {
        size_t lowest = CHILDREN * place + 1;
        size_t end = MIN(lowest + CHILDREN, ranking->heap_length);
        for (size_t child = lowest + 1; child < end; child++)
            lowest += (child - lowest) * is_below(&heap[child].rank, &heap[lowest].rank);
        if (!is_below(&heap[lowest].rank, &entry.rank))
            break;
        put(ranking, place, heap[lowest]);
        place = lowest;
    }
    put(ranking, place, entry);
}

void ranking_clear(struct ranking *ranking)
{
    g_free(ranking->heap);
    *ranking = (struct ranking){0};
    TAILQ_INIT(&ranking->queue);
}

void ranking_add(struct ranking *ranking, struct ranked_file *file)
{
    const struct ranked_file *last = TAILQ_LAST(&ranking->queue, ranked_files);
    if (!last || !is_below(&file->rank, &last->rank)) {
        file->place = IN_QUEUE;
        TAILQ_INSERT_TAIL(&ranking->queue, file, link);
        return;
    }
    if (ranking->heap_length == ranking->heap_capacity) {
        ranking->heap_capacity = MAX(FIRST_CAPACITY, 2 * ranking->heap_capacity);
        ranking->heap = g_renew(struct ranking_entry, ranking->heap, ranking->heap_capacity);
    }
    settle(ranking, ranking->heap_length++, (struct ranking_entry){file->rank, file});
}

void ranking_remove(struct ranking *ranking, struct ranked_file *file)
{
    if (file->place == IN_QUEUE)
        TAILQ_REMOVE(&ranking->queue, file, link);
    else if (file->place != --ranking->heap_length)
        settle(ranking, file->place, ranking->heap[ranking->heap_length]);
}

void ranking_move(struct ranking *ranking, struct ranked_file *file)
{
    if (file->place == IN_QUEUE) {
        ranking_remove(ranking, file);
        ranking_add(ranking, file);
    } else {
        settle(ranking, file->place, (struct ranking_entry){file->rank, file});
    }
}

struct ranked_file *ranking_lowest(const struct ranking *ranking)
{
    struct ranked_file *first = TAILQ_FIRST(&ranking->queue);
    if (ranking->heap_length > 0 && (!first || is_below(&ranking->heap[0].rank, &first->rank)))
        return ranking->heap[0].file;
    return first;
}
