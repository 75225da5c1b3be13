/* Flush when full. All files go together, so they need no rank. */
#include "policy/kind.h"

static void admit(struct policy *policy G_GNUC_UNUSED, struct ranked_file *file G_GNUC_UNUSED)
{
}

const struct policy_kind policy_fwf = {
    .name = "fwf",
    .evicts = "everything, when the newcomer does not fit",
    .guarantee = "k/(k-h+1) in paging",
    .flushes = true,
    .admit = admit,
};
