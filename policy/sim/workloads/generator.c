#include "policy/sim/workloads/generator.h"

#include <math.h>

/* Costs are rounded to microseconds, which keeps a trace short. */
#define COST_STEPS 1e6

static double draw_from(struct workload_range range, uint64_t *random)
{
    double share = random_share(random);
    return range.least == range.most ? range.least
                                     : range.least * pow(range.most / range.least, share);
}

void generator_request(struct generator *generator, uint64_t key)
{
    if (generator_done(generator))
        return;
    const struct workload_settings *settings = generator->settings;
    uint64_t random = random_mix(random_mix(key) + settings->seed);
    uint64_t size = (uint64_t)round(draw_from(settings->sizes, &random));
    double cost = round(draw_from(settings->costs, &random) * COST_STEPS) / COST_STEPS;
    bool more = generator->sink(generator->context, key, size, cost);
    generator->remaining = more ? generator->remaining - 1 : 0;
}

struct lottery lottery_new(const struct generator *generator, uint64_t count,
                           lottery_weight *weight)
{
    struct lottery lottery = {g_new(double, count), count};
    double sum = 0;
    for (uint64_t rank = 1; rank <= count; rank++) {
        sum += weight(generator->settings, (double)rank);
        lottery.sums[rank - 1] = sum;
    }
    return lottery;
}

void lottery_clear(struct lottery *lottery)
{
    g_clear_pointer(&lottery->sums, g_free);
}

uint64_t lottery_draw(const struct lottery *lottery, struct generator *generator)
{
    double ticket = random_share(&generator->random) * lottery->sums[lottery->count - 1];
    uint64_t low = 0;
    uint64_t high = lottery->count - 1;
    while (low < high) {
        uint64_t middle = low + (high - low) / 2;
        if (lottery->sums[middle] > ticket)
            high = middle;
        else
            low = middle + 1;
    }
    return low + 1;
}

double lottery_power_law(const struct workload_settings *settings, double rank)
{
    return pow(rank, -settings->skew);
}
