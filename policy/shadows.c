#include "policy/shadows.h"

#include "policy/contest.h"

/* The other sizes only have to show a trend, for which a smaller sample is enough. */
#define TREND_FILES 4096

/* The sizes that are shadowed, in quarters of the budget. */
static const unsigned quarters[] = {1, 2, 4, 8, 16};
#define SIZES G_N_ELEMENTS(quarters)
#define AT_BUDGET 2

struct shadows {
    struct contest *contests[SIZES];
};

static uint64_t size_at(size_t index, uint64_t budget)
{
    if (quarters[index] < 4)
        return budget / (4 / quarters[index]);
    uint64_t size = 0;
    return g_uint64_checked_mul(&size, budget, quarters[index] / 4) ? size : UINT64_MAX;
}

struct shadows *shadows_new(uint64_t budget, const struct policy_choice *chosen)
{
    struct shadows *shadows = g_new0(struct shadows, 1);
    for (size_t i = 0; i < SIZES; i++) {
        size_t file_limit = i == AT_BUDGET ? CONTEST_FILES : TREND_FILES;
        shadows->contests[i] = contest_new(size_at(i, budget), chosen, file_limit);
    }
    return shadows;
}

void shadows_free(struct shadows *shadows)
{
    if (!shadows)
        return;
    for (size_t i = 0; i < SIZES; i++)
        contest_free(shadows->contests[i]);
    g_free(shadows);
}

void shadows_preload(struct shadows *shadows, uint64_t key, uint64_t size, double cost)
{
    for (size_t i = 0; i < SIZES; i++)
        contest_preload(shadows->contests[i], key, size, cost);
}

void shadows_request(struct shadows *shadows, uint64_t key, uint64_t size, double cost)
{
    for (size_t i = 0; i < SIZES; i++)
        contest_request(shadows->contests[i], key, size, cost);
}

void shadows_reconfigure(struct shadows *shadows, uint64_t budget,
                         const struct policy_choice *chosen)
{
    for (size_t i = 0; i < SIZES; i++)
        contest_reconfigure(shadows->contests[i], size_at(i, budget), chosen);
}

struct policy_choice shadows_leader(const struct shadows *shadows)
{
    return *contest_leader(shadows->contests[AT_BUDGET]);
}

GBytes *shadows_save_leader(const struct shadows *shadows)
{
    return contest_save_leader(shadows->contests[AT_BUDGET]);
}

GArray *shadows_report(const struct shadows *shadows, bool all_sizes)
{
    GArray *rows = g_array_new(FALSE, FALSE, sizeof(struct shadow_row));
    for (size_t i = 0; i < SIZES; i++) {
        if (all_sizes || i == AT_BUDGET)
            contest_report(shadows->contests[i], rows);
    }
    return rows;
}
