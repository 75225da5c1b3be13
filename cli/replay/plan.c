#include "cli/replay/plan.h"

#include "base/log.h"
#include "base/units.h"
#include "cli/output/exit.h"
#include "cli/replay/flags.h"
#include "policy/table.h"

#include <errno.h>
#include <float.h>
#include <math.h>
#include <string.h>

/* The default sizes, as shares of the footprint: a few for a table, and more for a chart. */
static const double table_shares[] = {0.01, 0.05, 0.2};
static const double chart_shares[] = {0.005, 0.007, 0.01, 0.015, 0.02, 0.03, 0.05, 0.07,
                                      0.1,   0.15,  0.2,  0.3,   0.5,  0.7,  1};

static int flag_pricing(const char *text, void *target, struct problem *problem)
{
    static const char *const names[] = {
        [PRICING_MEASURED] = "measured",
        [PRICING_UNIFORM] = "uniform",
        [PRICING_SIZE] = "size",
        [PRICING_LATENCY] = "latency",
    };
    for (enum pricing pricing = 0; pricing < G_N_ELEMENTS(names); pricing++) {
        if (g_ascii_strcasecmp(text, names[pricing]) == 0) {
            *(enum pricing *)target = pricing;
            return 0;
        }
    }
    return problem_set(problem, -EINVAL,
                       "unknown mode '%s'; use measured, uniform, size or latency", text);
}

static int flag_fraction(const char *text, void *target, struct problem *problem)
{
    return units_parse_number(text, 1, target, problem);
}

/* An empty list has one empty item, which is then refused like any other. */
static GStrv split_list(const char *text)
{
    GStrv items = g_strsplit(*text ? text : " ", ",", 0);
    for (char **item = items; *item; item++)
        g_strstrip(*item);
    return items;
}

static int flag_policies(const char *text, void *choices, struct problem *problem)
{
    g_auto(GStrv) names = split_list(text);
    int error = 0;
    for (char **name = names; !error && *name; name++) {
        struct policy_choice choice;
        error = policy_parse_any(*name, &choice, problem);
        if (!error)
            g_array_append_val(choices, choice);
    }
    return error;
}

static int parse_planned_size(const char *text, struct planned_size *planned,
                              struct problem *problem)
{
    if (units_is_share(text))
        return units_parse_share(text, &planned->share, problem);
    int error = units_parse_size(text, &planned->size, problem);
    if (!error && planned->size == 0)
        return problem_set(problem, -EINVAL, "a cache of '%s' holds nothing; give a size above 0",
                           text);
    return error;
}

static int flag_cache_sizes(const char *text, void *sizes, struct problem *problem)
{
    g_auto(GStrv) items = split_list(text);
    int error = 0;
    for (char **item = items; !error && *item; item++) {
        struct planned_size planned = {0};
        error = parse_planned_size(*item, &planned, problem);
        if (!error)
            g_array_append_val(sizes, planned);
    }
    return error;
}

/* What is wrong with the flags taken together, or NULL. */
static const char *find_conflict(const struct plan *plan, const struct usage *usage)
{
    bool chart_on_stdout = g_strcmp0(plan->chart_path, "-") == 0;
    if (plan->as_json + plan->as_csv + chart_on_stdout > 1)
        return "--json, --csv and --svg - all write to standard output; give only one";
    if (plan->pricing == PRICING_LINK && flags_given(usage, "cost"))
        return "--cost and --latency or --bandwidth both set the costs; give only one";
    if (flags_given(usage, "bandwidth") && plan->bandwidth == 0)
        return "--bandwidth must be above 0; give bytes per second, such as 12.5MB";
    if (!plan->loose && (flags_given(usage, "factor") || flags_given(usage, "epsilon")))
        return "--factor and --epsilon belong to --loose; add it";
    return NULL;
}

bool plan_parse(struct plan *plan, int argc, char **argv, int *status)
{
    *plan = (struct plan){
        .choices = g_array_new(FALSE, FALSE, sizeof(struct policy_choice)),
        .sizes = g_array_new(FALSE, FALSE, sizeof(struct planned_size)),
        .refresh = 1,
        .seed = 1,
        .looseness = {.factor = 2, .epsilon = 0.01},
    };
    struct flag flags[] = {
        {"policy", "NAME,...", "the policies (all)", flag_policies, plan->choices, false},
        {"cache-size", "SIZE,...", "sizes, or shares of all the files together (1%,5%,20%)",
         flag_cache_sizes, plan->sizes, false},
        {"cost", "MODE", "measured (the cost column), uniform, size or latency", flag_pricing,
         &plan->pricing, false},
        {"latency", "TIME", "price a miss at TIME + size/bandwidth instead", flag_duration,
         &plan->latency, false},
        {"bandwidth", "SIZE", "bytes per second, for the same", flag_size, &plan->bandwidth, false},
        {"ignore-size", NULL, "count the cache size in files", flag_switch, &plan->ignore_size,
         false},
        {"refresh", "X", "landlord's refresh, from 0 to 1 (1)", flag_fraction, &plan->refresh,
         false},
        {"seed", "N", "marking's seed (1)", flag_count, &plan->seed, false},
        {"json", NULL, "print JSON", flag_switch, &plan->as_json, false},
        {"csv", NULL, "print CSV", flag_switch, &plan->as_csv, false},
        {"svg", "FILE", "also draw cost against cache size, with the bound", flag_text,
         &plan->chart_path, false},
        {"loose", NULL, "show the share of all sizes at which each policy is bad", flag_switch,
         &plan->loose, false},
        {"factor", "X", "bad is above X times the bound (2)", flag_number, &plan->looseness.factor,
         false},
        {"epsilon", "X", "and above X times the cost without a cache (0.01)", flag_fraction,
         &plan->looseness.epsilon, false},
        {0},
    };
    struct usage usage = {
        .operand = "TRACE",
        .summary = "Replay a trace for several policies and cache sizes. TRACE is a CSV file with\n"
                   "the columns key, size and perhaps cost, or - for standard input.",
        .flags = flags,
    };
    if (!flags_parse(&usage, argc, argv, &plan->trace_path, status))
        return false;
    if (flags_given(&usage, "latency") || flags_given(&usage, "bandwidth"))
        plan->pricing = PRICING_LINK;

    const char *conflict = find_conflict(plan, &usage);
    if (conflict) {
        log_error("%s", conflict);
        *status = EXIT_USAGE;
    }
    return !conflict;
}

void plan_clear(struct plan *plan)
{
    g_clear_pointer(&plan->choices, g_array_unref);
    g_clear_pointer(&plan->sizes, g_array_unref);
}

/* Returns whether the costs are times. */
static bool price(const struct plan *plan, struct trace *trace)
{
    switch (plan->pricing) {
    case PRICING_UNIFORM:
        trace_price(trace, 1, 0);
        return false;
    case PRICING_SIZE:
        trace_price(trace, 0, 1);
        return false;
    case PRICING_LINK:
        trace_price(trace, plan->latency, plan->bandwidth ? 1 / (double)plan->bandwidth : 0);
        return true;
    case PRICING_LATENCY:
        /* A trace has no times to the first byte. Its quickest fetch comes nearest. */
        trace_price(trace, trace_least_cost(trace), 0);
        break;
    case PRICING_MEASURED:
        break;
    }
    return trace->has_costs;
}

static void add_default_choices(struct grid *grid, bool equal_sizes)
{
    for (const struct policy_kind *const *kind = policy_table; *kind; kind++) {
        struct policy_choice choice = policy_default_choice(*kind);
        if (*kind != &policy_lfd || equal_sizes)
            g_array_append_val(grid->choices, choice);
    }
}

static int choose_policies(const struct plan *plan, struct grid *grid, struct problem *problem)
{
    bool equal_sizes = trace_has_equal_sizes(grid->trace);
    grid->choices = g_array_copy(plan->choices);
    if (grid->choices->len == 0)
        add_default_choices(grid, equal_sizes);
    if (!equal_sizes && grid_find(grid, &policy_lfd) >= 0)
        return problem_set(problem, -EINVAL,
                           "lfd needs files of equal size; add --ignore-size, or use 'bound'");
    if ((plan->loose || plan->chart_path) && grid_find(grid, &policy_bound) < 0) {
        struct policy_choice bound = policy_default_choice(&policy_bound);
        g_array_append_val(grid->choices, bound);
    }
    for (guint i = 0; i < grid->choices->len; i++) {
        g_array_index(grid->choices, struct policy_choice, i).refresh = plan->refresh;
        g_array_index(grid->choices, struct policy_choice, i).seed = plan->seed;
    }
    return 0;
}

static uint64_t share_of(uint64_t footprint, double share)
{
    /* 29% of 100 is 29, although 0.29 is a little less as a double. */
    double size = floor(share * (double)footprint * (1 + 2 * DBL_EPSILON));
    return MAX(1, MIN(footprint, (uint64_t)size));
}

static void add_default_sizes(const struct plan *plan, uint64_t footprint, GArray *sizes)
{
    const double *shares = plan->chart_path ? chart_shares : table_shares;
    size_t count = plan->chart_path ? G_N_ELEMENTS(chart_shares) : G_N_ELEMENTS(table_shares);
    for (size_t i = 0; i < count; i++) {
        uint64_t size = share_of(footprint, shares[i]);
        if (i == 0 || size != share_of(footprint, shares[i - 1]))
            g_array_append_val(sizes, size);
    }
}

static GArray *choose_sizes(const struct plan *plan, uint64_t footprint)
{
    g_autoptr(GArray) sizes = g_array_new(FALSE, FALSE, sizeof(uint64_t));
    uint64_t largest = 0;
    for (guint i = 0; i < plan->sizes->len; i++) {
        struct planned_size planned = g_array_index(plan->sizes, struct planned_size, i);
        uint64_t size = planned.size ? planned.size : share_of(footprint, planned.share);
        g_array_append_val(sizes, size);
        largest = MAX(largest, size);
    }
    if (plan->loose)
        return loose_sizes(largest ? largest : share_of(footprint, 1));
    if (sizes->len == 0)
        add_default_sizes(plan, footprint, sizes);
    return g_steal_pointer(&sizes);
}

int plan_apply(const struct plan *plan, struct trace *trace, struct grid *grid,
               struct problem *problem)
{
    trace->ignore_size = plan->ignore_size;
    grid->trace = trace;
    grid->cost_is_time = price(plan, trace);
    grid->sizes = choose_sizes(plan, trace_footprint(trace));
    return choose_policies(plan, grid, problem);
}
