/* Longest forward distance, Belady's optimum for paging. Replay tells it the future. */
#include "policy/kind.h"

struct lfd {
    uint64_t next_request;
};

void lfd_foresee(struct policy *policy, uint64_t next_request)
{
    struct lfd *lfd = policy->state;
    lfd->next_request = next_request;
}

static void rank_by_next_request(struct policy *policy, struct ranked_file *file)
{
    const struct lfd *lfd = policy->state;
    file->rank = (struct rank){-(double)lfd->next_request, file->used};
}

const struct policy_kind policy_lfd = {
    .name = "lfd",
    .evicts = "the latest next request (equal sizes only)",
    .guarantee = "optimal in paging",
    .replay_only = true,
    .state_size = sizeof(struct lfd),
    .admit = rank_by_next_request,
    .hit = rank_by_next_request,
};
