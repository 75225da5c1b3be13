#include "base/log.h"
#include "base/units.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"
#include "cli/replay/commands.h"
#include "cli/replay/flags.h"
#include "policy/sim/record.h"
#include "policy/sim/trace.h"
#include "policy/sim/workload.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define RANGE_MARK ".."

struct output {
    bool with_cost;
    bool as_json;
    uint64_t rows;
    GString *pending; /* the header waits here until the settings have proved sound */
};

typedef int end_reader(const char *text, double *end, struct problem *problem);

static int read_range(const char *text, end_reader *read_end, struct workload_range *range,
                      struct problem *problem)
{
    const char *mark = strstr(text, RANGE_MARK);
    g_autofree char *least = mark ? g_strndup(text, mark - text) : g_strdup(text);
    int error = read_end(least, &range->least, problem);
    return error ? error : read_end(mark ? mark + strlen(RANGE_MARK) : text, &range->most, problem);
}

static int read_size(const char *text, double *size, struct problem *problem)
{
    uint64_t bytes = 0;
    int error = units_parse_size(text, &bytes, problem);
    if (!error)
        *size = (double)bytes;
    return error;
}

static int flag_sizes(const char *text, void *target, struct problem *problem)
{
    return read_range(text, read_size, target, problem);
}

static int flag_costs(const char *text, void *target, struct problem *problem)
{
    return read_range(text, units_parse_duration, target, problem);
}

static int flag_requests(const char *text, void *target, struct problem *problem)
{
    return units_parse_count(text, TRACE_MAX_REQUESTS, target, problem);
}

static int flag_policy(const char *text, void *target, struct problem *problem)
{
    return policy_parse(text, target, problem);
}

static void print_models(void)
{
    g_autoptr(text_table) table = table_new("lll");
    table_cells(table, "MODEL", "REQUESTS", "ITS OWN OPTIONS", NULL);
    for (const struct workload *workload = workload_table; workload->name; workload++)
        table_cells(table, workload->name, workload->summary, workload->reads, NULL);
    putchar('\n');
    table_print(table, stdout);
}

/* A flag that only other models read would be ignored, which the user does not expect. */
static const char *stray_flag(const struct flag *flags, const struct workload *chosen)
{
    for (const struct flag *flag = flags; flag->name; flag++) {
        if (!flag->given || workload_reads(chosen, flag->name))
            continue;
        for (const struct workload *other = workload_table; other->name; other++) {
            if (workload_reads(other, flag->name))
                return flag->name;
        }
    }
    return NULL;
}

static bool flush_pending(struct output *output)
{
    bool written = fputs(output->pending->str, stdout) != EOF;
    g_string_truncate(output->pending, 0);
    return written;
}

static bool write_request(void *context, uint64_t key, uint64_t size, double cost)
{
    struct output *output = context;
    char row[96];
    if (output->as_json)
        g_snprintf(row, sizeof(row), "%s\n  {\"key\": \"%" PRIu64 "\", \"size\": %" PRIu64,
                   output->rows++ ? "," : "", key, size);
    else
        g_snprintf(row, sizeof(row), "%" PRIu64 ",%" PRIu64, key, size);
    g_string_append(output->pending, row);
    if (output->with_cost) {
        g_string_append(output->pending, output->as_json ? ", \"cost\": " : ",");
        trace_append_cost(output->pending, cost);
    }
    g_string_append_c(output->pending, output->as_json ? '}' : '\n');
    return flush_pending(output);
}

static int generate(const struct usage *usage, const char *model,
                    const struct workload_settings *settings, struct problem *problem)
{
    const struct workload *workload = NULL;
    int error = workload_find(model, &workload, problem);
    if (error)
        return error;
    const char *stray = stray_flag(usage->flags, workload);
    if (stray)
        return problem_set(problem, -EINVAL, "--%s means nothing to the model '%s'; leave it out",
                           stray, workload->name);

    struct output output = {
        .with_cost = flags_given(usage, "cost"),
        .as_json = flags_given(usage, "json"),
    };
    const char *header = output.with_cost ? "key,size,cost\n" : "key,size\n";
    g_autoptr(GString) pending = g_string_new(output.as_json ? "[" : header);
    output.pending = pending;
    error = workload_generate(workload, settings, write_request, &output, problem);
    if (error)
        return error;
    g_string_append(pending, output.as_json ? "\n]\n" : "");
    flush_pending(&output);
    return 0;
}

int command_gen(int argc, char **argv)
{
    struct workload_settings settings = workload_defaults();
    bool as_json = false;
    struct flag flags[] = {
        {"requests", "N", "how many to write (100000)", flag_requests, &settings.requests, false},
        {"seed", "N", "the same seed gives the same trace (1)", flag_count, &settings.seed, false},
        {"size", "SIZE[..SIZE]", "each file's size, or a range such as 4K..1M (1)", flag_sizes,
         &settings.sizes, false},
        {"cost", "TIME[..TIME]", "add a cost column, such as 10ms..2s", flag_costs, &settings.costs,
         false},
        {"files", "N", "how many files there are (1000)", flag_count, &settings.files, false},
        {"skew", "X", "the exponent; 0 is uniform (0.9)", flag_number, &settings.skew, false},
        {"cache-size", "N", "k, the cache that the model aims at, in files (100)", flag_count,
         &settings.cache_size, false},
        {"factor", "X", "the ratio that fwf exceeds (4)", flag_number, &settings.factor, false},
        {"epsilon", "X", "the highest probability of a request (0.01)", flag_number,
         &settings.epsilon, false},
        {"policy", "NAME", "the adversary's opponent (lru)", flag_policy, &settings.opponent,
         false},
        {"deviation", "X", "the standard deviation of the age (25)", flag_number,
         &settings.deviation, false},
        {"alpha", "X", "the share of requests for new files (0.01)", flag_number, &settings.alpha,
         false},
        {"depth", "K", "the K of LRU-K (2)", flag_count, &settings.depth, false},
        {"json", NULL, "write JSON, for other programs than sim", flag_switch, &as_json, false},
        {0},
    };
    struct usage usage = {"MODEL", "Write a made-up trace to standard output, as CSV.", flags,
                          print_models};
    const char *model = NULL;
    int status = EXIT_SUCCESS;
    if (!flags_parse(&usage, argc, argv, &model, &status))
        return status;

    struct problem problem;
    if (generate(&usage, model, &settings, &problem)) {
        log_error("%s", problem.text);
        return EXIT_USAGE;
    }
    return EXIT_SUCCESS;
}
