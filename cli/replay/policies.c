#include "base/json.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"
#include "cli/replay/commands.h"
#include "cli/replay/flags.h"
#include "policy/table.h"

static void print_json(void)
{
    g_autoptr(json_object) rows = json_object_new_array();
    for (const struct policy_kind *const *kind = policy_table; *kind; kind++) {
        json_object *row = json_object_new_object();
        json_put_text(row, "policy", (*kind)->name);
        json_put_text(row, "alias", (*kind)->alias);
        json_put_text(row, "evicts", (*kind)->evicts);
        json_put_text(row, "guarantee", (*kind)->guarantee);
        json_put_bool(row, "replay_only", (*kind)->replay_only);
        json_object_array_add(rows, row);
    }
    json_print(rows, false);
}

static void print_table(void)
{
    g_autoptr(text_table) table = table_new("lll");
    table_cells(table, "POLICY", "EVICTS", "GUARANTEE", NULL);
    for (const struct policy_kind *const *kind = policy_table; *kind; kind++) {
        table_cell(table, "%s%s", (*kind)->name, (*kind)->replay_only ? " *" : "");
        table_cells(table, (*kind)->evicts, (*kind)->guarantee ? (*kind)->guarantee : "none", NULL);
    }
    table_print(table, stdout);
    puts(
        "\n* Only in 'landlordctl sim'.\n"
        "A guarantee is the most that the policy can cost with a cache of k, as a multiple of the\n"
        "optimum with a cache of h <= k. In paging all sizes and all costs are equal.");
}

int command_policies(int argc, char **argv)
{
    bool as_json = false;
    struct flag flags[] = {
        {"json", NULL, "print JSON", flag_switch, &as_json, false},
        {0},
    };
    struct usage usage = {.summary = "List the eviction policies and their guarantees.",
                          .flags = flags};
    const char *operand = NULL;
    int status = EXIT_SUCCESS;
    if (!flags_parse(&usage, argc, argv, &operand, &status))
        return status;
    if (as_json)
        print_json();
    else
        print_table();
    return EXIT_SUCCESS;
}
