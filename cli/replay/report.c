#include "cli/replay/report.h"

#include "base/json.h"
#include "base/units.h"
#include "cli/output/table.h"
#include "policy/table.h"

#include <inttypes.h>

static double bound_cost(const struct grid *grid, guint size)
{
    return grid_tally(grid, grid_find(grid, &policy_bound), size)->cost;
}

static bool is_bad(const struct grid *grid, struct looseness looseness, guint policy, guint size)
{
    return loose_is_bad(looseness, grid_tally(grid, policy, size)->cost, bound_cost(grid, size),
                        grid->uncached_cost);
}

static double bad_share(const struct grid *grid, struct looseness looseness, guint policy)
{
    double bad = 0;
    for (guint size = 0; size < grid->sizes->len; size++)
        bad += is_bad(grid, looseness, policy, size);
    return bad / grid->sizes->len;
}

static void add_name(struct table *table, const struct grid *grid, guint policy)
{
    char name[POLICY_NAME_SIZE];
    policy_name(grid_choice(grid, policy), name);
    table_cell(table, "%s", name);
}

static struct units_text size_text(const struct grid *grid, guint size)
{
    uint64_t value = grid_size(grid, size);
    struct units_text text = units_size(value);
    if (grid->trace->ignore_size)
        g_snprintf(text.text, sizeof(text.text), "%" PRIu64 " files", value);
    return text;
}

static void add_worst_size(struct table *table, const struct grid *grid, struct looseness looseness,
                           guint policy)
{
    double worst = 0;
    guint worst_size = 0;
    for (guint size = 0; size < grid->sizes->len; size++) {
        double cost = grid_tally(grid, policy, size)->cost;
        if (!loose_is_negligible(looseness, cost, grid->uncached_cost) &&
            cost > worst * bound_cost(grid, size)) {
            worst = cost / bound_cost(grid, size);
            worst_size = size;
        }
    }
    if (worst == 0) {
        table_cells(table, "-", "-", NULL);
        return;
    }
    table_cell(table, "%.2f", worst);
    table_cell(table, "%s", size_text(grid, worst_size).text);
}

static void print_loose_table(const struct grid *grid, struct looseness looseness)
{
    g_autoptr(text_table) table = table_new("lrrr");
    table_cells(table, "POLICY", "BAD SIZES", "WORST RATIO", "AT", NULL);
    for (guint policy = 0; policy < grid->choices->len; policy++) {
        if (grid_choice(grid, policy)->kind == &policy_bound)
            continue;
        add_name(table, grid, policy);
        table_cell(table, "%.0f%%", 100 * bad_share(grid, looseness, policy));
        add_worst_size(table, grid, looseness, policy);
    }
    table_print(table, stdout);
    printf("\nOver %u cache sizes up to %s. A size is bad if the cost is above %g times the bound\n"
           "and above %g%% of the cost without a cache.\n",
           grid->sizes->len, size_text(grid, grid->sizes->len - 1).text, looseness.factor,
           100 * looseness.epsilon);
}

static void add_row(struct table *table, const struct grid *grid, guint policy, guint size)
{
    const struct tally *tally = grid_tally(grid, policy, size);
    add_name(table, grid, policy);
    table_cell(table, "%s", size_text(grid, size).text);
    table_cell(table, "%zu", grid->trace->length);
    table_cell(table, "%" PRIu64, tally->misses);
    table_cell(table, "%s", units_size(tally->miss_bytes).text);
    table_cell(table, grid->cost_is_time ? "%.3f s" : "%.0f", tally->cost);
    if (grid->uncached_cost > 0)
        table_cell(table, "%.1f%%", 100 * MAX(0, 1 - tally->cost / grid->uncached_cost));
    else
        table_cell(table, "-");
}

void report_table(const struct grid *grid, const struct looseness *looseness)
{
    if (looseness) {
        print_loose_table(grid, *looseness);
        return;
    }
    g_autoptr(text_table) table = table_new("lrrrrrr");
    table_cells(table, "POLICY", "CACHE SIZE", "REQUESTS", "MISSES", "FETCHED", "COST", "SAVED",
                NULL);
    for (guint size = 0; size < grid->sizes->len; size++) {
        for (guint policy = 0; policy < grid->choices->len; policy++)
            add_row(table, grid, policy, size);
    }
    table_print(table, stdout);
}

static json_object *make_rows(const struct grid *grid, const struct looseness *looseness)
{
    json_object *rows = json_object_new_array();
    for (guint size = 0; size < grid->sizes->len; size++) {
        for (guint policy = 0; policy < grid->choices->len; policy++) {
            const struct tally *tally = grid_tally(grid, policy, size);
            char name[POLICY_NAME_SIZE];
            policy_name(grid_choice(grid, policy), name);
            json_object *row = json_object_new_object();
            json_put_text(row, "policy", name);
            json_put_count(row, "cache_size", grid_size(grid, size));
            json_put_count(row, "requests", grid->trace->length);
            json_put_count(row, "misses", tally->misses);
            json_put_count(row, "miss_bytes", tally->miss_bytes);
            json_put_number(row, "cost", tally->cost);
            if (looseness) {
                json_put_bool(row, "bad", is_bad(grid, *looseness, policy, size));
                json_put_number(row, "bad_share", bad_share(grid, *looseness, policy));
            }
            json_object_array_add(rows, row);
        }
    }
    return rows;
}

void report_json(const struct grid *grid, const struct looseness *looseness)
{
    g_autoptr(json_object) rows = make_rows(grid, looseness);
    json_print(rows, false);
}

/* The values are numbers and our own names, so none needs quotes. */
static void print_csv_line(json_object *row, bool headings)
{
    const char *separator = "";
    struct json_object_iterator end = json_object_iter_end(row);
    for (struct json_object_iterator at = json_object_iter_begin(row);
         !json_object_iter_equal(&at, &end); json_object_iter_next(&at)) {
        printf("%s%s", separator,
               headings ? json_object_iter_peek_name(&at)
                        : json_object_get_string(json_object_iter_peek_value(&at)));
        separator = ",";
    }
    putchar('\n');
}

void report_csv(const struct grid *grid, const struct looseness *looseness)
{
    g_autoptr(json_object) rows = make_rows(grid, looseness);
    print_csv_line(json_object_array_get_idx(rows, 0), true);
    for (size_t i = 0; i < json_object_array_length(rows); i++)
        print_csv_line(json_object_array_get_idx(rows, i), false);
}
