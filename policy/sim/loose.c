#include "policy/sim/loose.h"

GArray *loose_sizes(uint64_t largest)
{
    GArray *sizes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    uint64_t count = MIN(largest, LOOSE_SIZES);
    for (uint64_t i = 1; i <= count; i++) {
        uint64_t size = largest / count * i + largest % count * i / count;
        g_array_append_val(sizes, size);
    }
    return sizes;
}

bool loose_is_negligible(struct looseness looseness, double cost, double uncached_cost)
{
    return cost <= looseness.epsilon * uncached_cost;
}

bool loose_is_bad(struct looseness looseness, double cost, double best_cost, double uncached_cost)
{
    return cost > looseness.factor * best_cost &&
           !loose_is_negligible(looseness, cost, uncached_cost);
}
