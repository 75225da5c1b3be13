/* Becchetti's "Modeling Locality": a request is drawn by age, 1 for the page requested last. */
#include "policy/sim/workloads/generator.h"

#include <math.h>
#include <string.h>

/* A request takes time in proportion to its age. */
static void request_by_age(struct generator *generator, lottery_weight *weight)
{
    uint64_t count = generator->settings->files;
    auto_lottery ages = lottery_new(generator, count, weight);
    g_autofree uint32_t *pages = g_new0(uint32_t, count); /* youngest first */
    for (uint32_t i = 0; i < count; i++)
        pages[i] = i + 1;
    while (!generator_done(generator)) {
        uint64_t younger = lottery_draw(&ages, generator) - 1;
        uint32_t page = pages[younger];
        memmove(pages + 1, pages, younger * sizeof(*pages));
        pages[0] = page;
        generator_request(generator, page);
    }
}

void workload_convex(struct generator *generator)
{
    request_by_age(generator, lottery_power_law);
}

static double parabola(const struct workload_settings *settings, double age)
{
    return 1 - pow(age / (double)(settings->files + 1), 2);
}

void workload_concave(struct generator *generator)
{
    request_by_age(generator, parabola);
}

/* The geometric distribution with this standard deviation. Its mean is less than one above that. */
static double geometric(const struct workload_settings *settings, double age)
{
    double variance = settings->deviation * settings->deviation;
    double youngest = 2 / (1 + sqrt(1 + 4 * variance));
    return pow(1 - youngest, age - 1);
}

void workload_concentrated(struct generator *generator)
{
    request_by_age(generator, geometric);
}

/* Theorem 6. Either request leaves the ring of the k recent pages in order, so it takes O(1). */
void workload_locality(struct generator *generator)
{
    uint64_t k = generator->settings->cache_size;
    g_autofree uint64_t *recent = g_new0(uint64_t, k);
    uint64_t last_key = 0;
    for (uint64_t oldest = 0; !generator_done(generator);
         oldest = oldest + 1 < k ? oldest + 1 : 0) {
        if (!recent[oldest] || random_share(&generator->random) < generator->settings->alpha)
            recent[oldest] = ++last_key;
        generator_request(generator, recent[oldest]);
    }
}
