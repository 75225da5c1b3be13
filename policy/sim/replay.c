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
    if (leader->kind == run->model.policy->kind)
        return;
    g_autoptr(GBytes) advice = contest_save_leader(run->contest);
    model_switch(&run->model, leader, advice);
}

/* A large cache is bound by memory: first load a coming request's slot, and later its file. */
__attribute__((always_inline)) static inline void prefetch(const struct keymap *files,
                                                           const struct trace_request *current)
{
    keymap_prefetch(files, current[KEYMAP_LOOKAHEAD].file);
    const struct ranked_file *file = keymap_find(files, current[KEYMAP_LOOKAHEAD / 2].file);
    if (file) {
        __builtin_prefetch(file);
        __builtin_prefetch(&file->standing);
    }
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
        for (size_t i = start; i < end; i++) {
            if (i + KEYMAP_LOOKAHEAD < trace->length)
                prefetch(&run.model.policy->files, &trace->requests[i]);
            serve(&run, trace, &trace->requests[i]);
        }
        if (progress)
            *progress += end - start;
    }
    model_clear(&run.model);
    contest_free(run.contest);
    return run.tally;
}
