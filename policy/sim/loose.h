/*
 * Young's loose competitiveness. A cache size is bad for a policy if its cost there is neither
 * within a factor of the best possible, nor negligible beside the cost of having no cache.
 */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

/* So many sizes give each share to about one percent. */
#define LOOSE_SIZES 100

struct looseness {
    double factor;
    double epsilon; /* the share of the cost without a cache that is negligible */
};

/* An array of uint64_t that stands for all sizes from 1 to `largest`: all, or evenly spread ones.
 */
GArray *loose_sizes(uint64_t largest);

bool loose_is_negligible(struct looseness looseness, double cost, double uncached_cost);
bool loose_is_bad(struct looseness looseness, double cost, double best_cost, double uncached_cost);
