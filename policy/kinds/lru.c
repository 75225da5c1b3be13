/* Least recently used. */
#include "policy/kind.h"

static void rank_by_use(struct policy *policy G_GNUC_UNUSED, struct ranked_file *file)
{
    file->rank.tie = file->used;
}

const struct policy_kind policy_lru = {
    .name = "lru",
    .evicts = "the least recently requested",
    .guarantee = "k/(k-h+1) in paging",
    .admit = rank_by_use,
    .hit = rank_by_use,
};
