#include "base/log.h"
#include "cli/output/exit.h"
#include "cli/output/progress.h"
#include "cli/replay/chart.h"
#include "cli/replay/commands.h"
#include "cli/replay/plan.h"
#include "cli/replay/report.h"
#include "policy/sim/reader.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static bool is_standard_stream(const char *path)
{
    return g_strcmp0(path, "-") == 0;
}

static const char *trace_name(const struct plan *plan)
{
    return is_standard_stream(plan->trace_path) ? "standard input" : plan->trace_path;
}

static void show_reading(void *progress, size_t requests, double share)
{
    progress_show(progress, share, "%zu requests read", requests);
}

/* NULL after an error, which is reported. */
static struct trace *load_trace(const struct plan *plan)
{
    FILE *input = is_standard_stream(plan->trace_path) ? stdin : fopen(plan->trace_path, "rbe");
    if (!input) {
        log_error("cannot open %s: %s; give a trace that -o trace= or 'landlordctl gen' wrote",
                  plan->trace_path, strerror(errno));
        return NULL;
    }
    struct progress progress = progress_start();
    struct trace *trace = NULL;
    struct problem problem;
    int error = trace_read(input, show_reading, &progress, &trace, &problem);
    progress_end(&progress);
    if (input != stdin)
        fclose(input);
    if (error)
        log_error("%s: %s", trace_name(plan), problem.text);
    return trace;
}

static bool chart_would_overwrite_trace(const struct plan *plan)
{
    struct stat trace;
    struct stat chart;
    if (!plan->chart_path || is_standard_stream(plan->chart_path))
        return false;
    int error = is_standard_stream(plan->trace_path) ? fstat(STDIN_FILENO, &trace)
                                                     : stat(plan->trace_path, &trace);
    return !error && S_ISREG(trace.st_mode) && stat(plan->chart_path, &chart) == 0 &&
           trace.st_dev == chart.st_dev && trace.st_ino == chart.st_ino;
}

static bool write_chart(const struct plan *plan, const struct grid *grid)
{
    g_autofree char *name = g_path_get_basename(trace_name(plan));
    g_autofree char *title = g_strdup_printf("%s: %zu requests for %zu files", name,
                                             grid->trace->length, grid->trace->file_count);
    g_autofree char *svg = chart_draw(grid, title);
    if (is_standard_stream(plan->chart_path)) {
        fputs(svg, stdout);
        return true;
    }
    FILE *output = fopen(plan->chart_path, "we");
    bool written = output && fputs(svg, output) != EOF;
    if (output && fclose(output) != 0)
        written = false;
    if (!written)
        log_error("cannot write %s: %s; give --svg another file", plan->chart_path,
                  strerror(errno));
    return written;
}

static int simulate(const struct plan *plan)
{
    if (chart_would_overwrite_trace(plan)) {
        log_error("%s is the trace itself; give --svg another file", plan->chart_path);
        return EXIT_USAGE;
    }
    g_autoptr(request_trace) trace = load_trace(plan);
    if (!trace)
        return EXIT_FAILURE;

    __attribute__((cleanup(grid_clear))) struct grid grid = {0};
    struct problem problem;
    if (plan_apply(plan, trace, &grid, &problem)) {
        log_error("%s", problem.text);
        return EXIT_USAGE;
    }
    grid_run(&grid);

    const struct looseness *looseness = plan->loose ? &plan->looseness : NULL;
    if (plan->as_json)
        report_json(&grid, looseness);
    else if (plan->as_csv)
        report_csv(&grid, looseness);
    else if (!is_standard_stream(plan->chart_path))
        report_table(&grid, looseness);
    return !plan->chart_path || write_chart(plan, &grid) ? EXIT_SUCCESS : EXIT_FAILURE;
}

int command_sim(int argc, char **argv)
{
    struct plan plan;
    int status = EXIT_SUCCESS;
    if (plan_parse(&plan, argc, argv, &status))
        status = simulate(&plan);
    plan_clear(&plan);
    return status;
}
