#include "policy/sim/replay.h"

#include "policy/contest.h"
#include "policy/table.h"

#define REQUESTS_PER_REPORT 16384

struct run {
    struct model model;
    struct contest *contest; /* for `auto` only */
    struct tally tally;
};

static void follow_leader(struct run *run)
{
    const struct policy_choice *leader = contest_leader(run->contest);
    if (leader->kind != run->model.policy->kind)
        model_take_over(&run->model, leader, run->model.policy);
}

static void serve(struct run *run, const struct trace *trace, const struct trace_request *request)
{
    uint64_t size = trace_size(trace, request);
    if (run->model.policy->kind == &policy_lfd)
        lfd_foresee(run->model.policy, request->next);
    if (!model_request(&run->model, request->file, size, request->cost))
        tally_add(&run->tally, 1, request->bytes, request->cost);
    if (run->contest) {
        contest_request(run->contest, request->file, size, request->cost);
        follow_leader(run);
    }
}

struct tally replay(const struct trace *trace, const struct policy_choice *choice,
                    uint64_t cache_size, _Atomic uint64_t *progress)
{
    struct run run = {0};
    if (policy_is_auto(choice)) {
        run.contest = contest_new(cache_size, choice, CONTEST_FILES);
        choice = contest_leader(run.contest);
    }
    model_init(&run.model, choice, cache_size);

    for (size_t start = 0; start < trace->length; start += REQUESTS_PER_REPORT) {
        size_t end = MIN(trace->length, start + REQUESTS_PER_REPORT);
        for (size_t i = start; i < end; i++)
            serve(&run, trace, &trace->requests[i]);
        if (progress)
            *progress += end - start;
    }
    model_clear(&run.model);
    contest_free(run.contest);
    return run.tally;
}
