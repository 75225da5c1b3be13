#include "policy/model.h"

#include "policy/kind.h"

void tally_add(struct tally *tally, uint64_t times, uint64_t size, double cost)
{
    tally->misses += times;
    tally->cost += (double)times * cost;
    if (!g_uint64_checked_add(&tally->miss_bytes, tally->miss_bytes, times * size))
        tally->miss_bytes = UINT64_MAX;
}

void model_init(struct model *model, const struct policy_choice *choice, uint64_t budget)
{
    *model = (struct model){policy_new(choice), budget};
}

void model_clear(struct model *model)
{
    g_clear_pointer(&model->policy, policy_free);
}

static void evict_down_to(struct policy *policy, uint64_t bytes)
{
    uint64_t victim;
    while (policy_evict(policy, policy->resident_bytes > bytes, &victim))
        continue;
}

bool model_request(struct model *model, uint64_t key, uint64_t size, double cost)
{
    struct policy *policy = model->policy;
    bool hit = policy_request(policy, key, size, cost);
    if (size > model->budget) {
        if (hit)
            policy_remove(policy, key);
        return false;
    }
    if (!hit) {
        evict_down_to(policy, model->budget - size);
        policy_admit(policy, key, size, cost);
    } else if (policy->resident_bytes > model->budget) {
        policy_hold(policy, key, true);
        evict_down_to(policy, model->budget);
        policy_hold(policy, key, false);
    }
    return hit;
}

void model_set_budget(struct model *model, uint64_t budget)
{
    model->budget = budget;
    evict_down_to(model->policy, budget);
}

void model_switch(struct model *model, const struct policy_choice *choice, GBytes *advice)
{
    struct policy *successor = policy_succeed(model->policy, choice, advice);
    policy_free(model->policy);
    model->policy = successor;
}
