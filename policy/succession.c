/* One policy takes over the files of another. */
#include "policy/kind.h"

static bool is_resident_in(void *policy, uint64_t key)
{
    return policy_contains(policy, key);
}

static int compare_use(const void *a, const void *b)
{
    const struct ranked_file *first = *(void *const *)a;
    const struct ranked_file *second = *(void *const *)b;
    return (first->used > second->used) - (first->used < second->used);
}

struct policy *policy_succeed(const struct policy *old, const struct policy_choice *choice,
                              GBytes *advice)
{
    struct policy *policy = policy_new(choice);
    bool advised = advice && policy_restore(policy, advice, is_resident_in, (void *)old) == 0;

    g_autoptr(GPtrArray) residents = policy_residents(old);
    g_ptr_array_sort(residents, compare_use);
    for (guint i = 0; i < residents->len; i++) {
        const struct ranked_file *file = residents->pdata[i];
        if (policy_contains(policy, file->key)) {
            /* A shadow that samples has inflated its sizes and costs. */
            policy_update(policy, file->key, file->size, file->cost);
        } else {
            if (!advised)
                policy_request(policy, file->key, file->size, file->cost);
            policy_admit(policy, file->key, file->size, file->cost);
        }
        if (file->standing == STANDING_HELD)
            policy_hold(policy, file->key, true);
    }
    return policy;
}
