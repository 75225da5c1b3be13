/* Least frequently used. A file's rank is the number of its requests since it was admitted. */
#include "policy/kind.h"

static void admit(struct policy *policy G_GNUC_UNUSED, struct ranked_file *file)
{
    file->rank = (struct rank){1, file->used};
}

static void hit(struct policy *policy G_GNUC_UNUSED, struct ranked_file *file)
{
    file->rank = (struct rank){file->rank.value + 1, file->used};
}

static double newcomer_value(const struct policy *policy G_GNUC_UNUSED,
                             double density G_GNUC_UNUSED)
{
    return 1;
}

const struct policy_kind policy_lfu = {
    .name = "lfu",
    .evicts = "the fewest requests since admission",
    .admit = admit,
    .hit = hit,
    .newcomer_value = newcomer_value,
};
