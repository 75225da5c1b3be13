/* First in, first out. */
#include "policy/kind.h"

static void admit(struct policy *policy G_GNUC_UNUSED, struct ranked_file *file)
{
    file->rank.tie = file->used;
}

const struct policy_kind policy_fifo = {
    .name = "fifo",
    .evicts = "the earliest admitted",
    .guarantee = "k/(k-h+1) in paging",
    .admit = admit,
};
