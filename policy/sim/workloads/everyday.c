/* Patterns that ordinary programs make. */
#include "policy/sim/workloads/generator.h"

/* A phase lasts for this many times the cache size. */
#define PHASE_TURNS 200

/* The phases use keys from ranges that lie this far apart. */
#define KEY_RANGE UINT64_C(1000000000)

void workload_zipf(struct generator *generator)
{
    auto_lottery files = lottery_new(generator, generator->settings->files, lottery_power_law);
    while (!generator_done(generator))
        generator_request(generator, lottery_draw(&files, generator));
}

void workload_loop(struct generator *generator)
{
    for (uint64_t i = 0; !generator_done(generator); i++)
        generator_request(generator, 1 + i % generator->settings->files);
}

void workload_scan(struct generator *generator)
{
    for (uint64_t key = 1; !generator_done(generator); key++)
        generator_request(generator, key);
}

/* A working set that moves on, so that past popularity misleads. */
static uint64_t drifting(struct generator *generator, uint64_t step, uint64_t k)
{
    return step / 8 + random_below(&generator->random, k - k / 4);
}

/* Favourites that nearly fill the cache, among files that are read once, so recency misleads. */
static uint64_t favourites_and_scan(struct generator *generator, uint64_t step, uint64_t k)
{
    return step % 4 == 0 ? k + step / 4 : random_below(&generator->random, k - k / 10);
}

/* A loop just longer than the cache, on which only chance keeps a file until its next turn. */
static uint64_t long_loop(struct generator *generator G_GNUC_UNUSED, uint64_t step, uint64_t k)
{
    return step % (k + k / 20 + 1);
}

void workload_phases(struct generator *generator)
{
    static uint64_t (*const phases[])(struct generator *, uint64_t,
                                      uint64_t) = {drifting, favourites_and_scan, long_loop};
    uint64_t k = generator->settings->cache_size;
    for (uint64_t phase = 0; !generator_done(generator); phase++) {
        for (uint64_t step = 0; step < PHASE_TURNS * k && !generator_done(generator); step++) {
            uint64_t key = phases[phase % G_N_ELEMENTS(phases)](generator, step, k);
            generator_request(generator, phase * KEY_RANGE + key + 1);
        }
    }
}
