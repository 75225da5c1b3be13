#include "policy/sim/workload.h"

#include "base/text.h"
#include "policy/sim/workloads/generator.h"
#include "policy/table.h"

#include <errno.h>
#include <string.h>

/* Sizes are drawn as doubles. */
#define MAX_SIZE 0x1p53

const struct workload workload_table[] = {
    {"zipf", "the file of rank r has weight 1/r^skew", "files skew", workload_zipf},
    {"loop", "all files in turn, again and again", "files", workload_loop},
    {"scan", "a new file each time", "", workload_scan},
    {"phases", "a drifting set, favourites amid a scan, a loop", "cache-size", workload_phases},
    {"nested", "Young: fwf misses far more than lru", "cache-size factor", workload_nested},
    {"diffuse", "Young: no request is likelier than epsilon", "cache-size epsilon policy",
     workload_diffuse},
    {"diffuse-fifo", "Young: fifo and fwf miss k times the optimum", "cache-size",
     workload_diffuse_fifo},
    {"convex", "Becchetti: age a has weight 1/a^skew", "files skew", workload_convex},
    {"concave", "Becchetti: weights fall with age as a parabola", "files", workload_concave},
    {"concentrated", "Becchetti: ages are geometric", "files deviation", workload_concentrated},
    {"locality", "Becchetti: a new file, or the oldest of k", "cache-size alpha",
     workload_locality},
    {"lruk-lapse", "Boyar: LRU-K drops files in use", "cache-size depth", workload_lru_k_lapse},
    {"lruk-worst", "Boyar: LRU-K misses K*k times the optimum", "cache-size depth",
     workload_lru_k_worst},
    {"lruk-best", "Boyar: lru misses (k+1)/2 times lru2", "cache-size", workload_lru_k_best},
    {0},
};

struct workload_settings workload_defaults(void)
{
    return (struct workload_settings){
        .requests = 100000,
        .seed = 1,
        .sizes = {1, 1},
        .costs = {1, 1},
        .files = 1000,
        .cache_size = 100,
        .depth = 2,
        .skew = 0.9,
        .epsilon = 0.01,
        .alpha = 0.01,
        .deviation = 25,
        .factor = 4,
        .opponent = policy_default_choice(&policy_lru),
    };
}

int workload_find(const char *name, const struct workload **workload, struct problem *problem)
{
    const char *names[G_N_ELEMENTS(workload_table)] = {NULL};
    for (size_t i = 0; workload_table[i].name; i++) {
        names[i] = workload_table[i].name;
        if (g_ascii_strcasecmp(name, names[i]) == 0) {
            *workload = &workload_table[i];
            return 0;
        }
    }
    const char *nearest = text_nearest(name, names);
    if (nearest)
        return problem_set(problem, -EINVAL, "unknown model '%s'; did you mean '%s'?", name,
                           nearest);
    return problem_set(problem, -EINVAL, "unknown model '%s'; 'landlordctl gen --help' lists them",
                       name);
}

bool workload_reads(const struct workload *workload, const char *flag)
{
    g_auto(GStrv) flags = g_strsplit(workload->reads, " ", 0);
    return g_strv_contains((const char *const *)flags, flag);
}

static bool is_drawable(struct workload_range range)
{
    return range.least == range.most || (range.least > 0 && range.least < range.most);
}

/* What is wrong with the settings, or NULL. */
static const char *find_fault(const struct workload_settings *settings)
{
    if (settings->files < 1 || settings->files > WORKLOAD_MAX_FILES)
        return "--files must be from 1 to " G_STRINGIFY(WORKLOAD_MAX_FILES);
    if (settings->cache_size < 2 || settings->cache_size > WORKLOAD_MAX_FILES)
        return "--cache-size must be from 2 to " G_STRINGIFY(WORKLOAD_MAX_FILES) " files";
    if (settings->depth < 1 || settings->depth > POLICY_MAX_DEPTH)
        return "--depth must be from 1 to " G_STRINGIFY(POLICY_MAX_DEPTH);
    if (settings->epsilon <= 0 || settings->epsilon > 1)
        return "--epsilon must be above 0 and at most 1";
    if (settings->alpha > 1)
        return "--alpha must be from 0 to 1";
    if (settings->factor < 1)
        return "--factor must be at least 1";
    if (!settings->opponent.kind->admit || settings->opponent.kind->replay_only)
        return "--policy must name one policy that a mount can use, such as lru";
    if (!is_drawable(settings->sizes) || settings->sizes.least < 1 ||
        settings->sizes.most > MAX_SIZE)
        return "--size must be one size or a rising range, such as 4K..1M, from 1 to 8P";
    if (!is_drawable(settings->costs))
        return "--cost must be one time, or a rising range above 0, such as 10ms..2s";
    return NULL;
}

int workload_generate(const struct workload *workload, const struct workload_settings *settings,
                      workload_sink *sink, void *context, struct problem *problem)
{
    const char *fault = find_fault(settings);
    if (fault)
        return problem_set(problem, -EINVAL, "%s", fault);
    struct generator generator = {
        .settings = settings,
        .random = random_mix(settings->seed),
        .remaining = settings->requests,
        .sink = sink,
        .context = context,
    };
    workload->run(&generator);
    return 0;
}
