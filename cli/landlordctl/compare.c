#include "base/units.h"
#include "cli/landlordctl/command.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"

#include <inttypes.h>
#include <string.h>

static void add_row(struct table *table, json_object *row, double own_cost, json_object *status)
{
    bool in_charge = json_get_bool(row, "in_charge");
    double cost = json_get_number(row, "cost");
    table_cell(table, "%s %s", in_charge ? "*" : " ", command_word(row, "policy"));
    table_cell(table, "%s", units_size(json_get_count(row, "cache_size")).text);
    table_cell(table, "%" PRIu64, json_get_count(row, "requests"));
    table_cell(table, "%" PRIu64, json_get_count(row, "misses"));
    table_cell(table, "%s", units_size(json_get_count(row, "miss_bytes")).text);
    table_cell(table, "%s", command_cost(cost, status).text);
    if (own_cost > 0 && !in_charge)
        table_cell(table, "%+.1f%%", 100 * (cost / own_cost - 1));
    else
        table_cell(table, "-");
    table_cell(table, "%s", json_get_bool(row, "approximate") ? "approximate" : "");
}

static void print_rows(json_object *rows, json_object *status)
{
    size_t count = json_object_array_length(rows);
    double own_cost = 0;
    for (size_t i = 0; i < count; i++) {
        json_object *row = json_object_array_get_idx(rows, i);
        if (json_get_bool(row, "in_charge"))
            own_cost = json_get_number(row, "cost");
    }
    g_autoptr(text_table) table = table_new("lrrrrrrl");
    table_cells(table, "  POLICY", "CACHE", "REQUESTS", "MISSES", "FETCHED", "COST", "CHANGE", "",
                NULL);
    for (size_t i = 0; i < count; i++)
        add_row(table, json_object_array_get_idx(rows, i), own_cost, status);
    table_print(table, stdout);

    g_autoptr(text_table) legend = table_new("l");
    const char *following = command_word(status, "following");
    if (strcmp(following, command_word(status, "policy")) == 0)
        table_cell(legend, "* is in charge. CHANGE is relative to its cost.");
    else
        table_cell(legend, "* is in charge, and follows %s. CHANGE is relative to its cost.",
                   following);
    table_print(legend, stdout);
}

int command_compare(const struct invocation *invocation)
{
    struct problem problem;
    g_autoptr(json_object) rows = json_object_new_array();
    g_autoptr(json_object) status = NULL;
    struct request request = {.command = REQUEST_COMPARE, .all_sizes = invocation->sizes};
    if (command_ask(invocation->operands[0], &request, command_collector(rows), &status,
                    &problem) != 0)
        return command_fail(&problem);
    if (invocation->json)
        json_print(rows, false);
    else
        print_rows(rows, status);
    return EXIT_SUCCESS;
}
