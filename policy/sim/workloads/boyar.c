/* The sequences with which Boyar, Ehmsen, Kohrt and Larsen compare LRU-K with LRU. */
#include "policy/sim/workloads/generator.h"

static void repeat(struct generator *generator, uint64_t key, uint64_t times)
{
    for (uint64_t i = 0; i < times; i++)
        generator_request(generator, key);
}

static void run_through(struct generator *generator, uint64_t last_key)
{
    for (uint64_t key = 1; key <= last_key && !generator_done(generator); key++)
        generator_request(generator, key);
}

/* K requests for each of k + 1 pages, then the first two in turn, twice. Then again, with others.
 */
void workload_lru_k_lapse(struct generator *generator)
{
    uint64_t k = generator->settings->cache_size;
    for (uint64_t base = 0; !generator_done(generator); base += k + 1) {
        for (uint64_t page = 1; page <= k + 1; page++)
            repeat(generator, base + page, generator->settings->depth);
        for (uint64_t i = 0; i < 4; i++)
            generator_request(generator, base + 1 + i % 2);
    }
}

/* Lemma 1. LRU-K clings to one page that is done with, while the k others take turns to fault. */
void workload_lru_k_worst(struct generator *generator)
{
    uint64_t k = generator->settings->cache_size;
    uint64_t depth = generator->settings->depth;
    for (uint64_t round = 0; !generator_done(generator); round++) {
        uint64_t stale = k + round % 2;
        uint64_t newcomer = k + 1 - round % 2;
        for (uint64_t i = 0; i < depth; i++)
            run_through(generator, k - 1);
        repeat(generator, stale, depth);
        for (uint64_t i = 0; i < depth * (k - 1) && !generator_done(generator); i++) {
            if (i < depth)
                generator_request(generator, newcomer);
            generator_request(generator, 1 + i % (k - 1));
        }
    }
}

/* Lemma 7. The same k - 1 pages, and between their turns two that are never seen again. */
void workload_lru_k_best(struct generator *generator)
{
    uint64_t k = generator->settings->cache_size;
    for (uint64_t fresh = k; !generator_done(generator); fresh += 2) {
        run_through(generator, k - 1);
        generator_request(generator, fresh);
        generator_request(generator, fresh + 1);
    }
}
