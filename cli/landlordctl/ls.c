#include "base/units.h"
#include "cli/landlordctl/command.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"

#include <math.h>
#include <string.h>

static void add_file(struct table *table, json_object *file, json_object *status, bool whole_path)
{
    const char *type = command_word(file, "type");
    const char *state = command_word(file, "state");
    const char *pinned = json_get_bool(file, "pinned") ? ", pinned" : "";
    uint64_t size = json_get_count(file, "size");
    bool is_file = strcmp(type, "file") == 0;
    if (is_file && size > 0 && strcmp(state, "fetching") == 0)
        table_cell(table, "%s %.0f%%%s", state,
                   floor(100 * (double)json_get_count(file, "bytes_present") / (double)size),
                   pinned);
    else
        table_cell(table, "%s%s", is_file ? state : type, pinned);
    table_cell(table, "%s", json_get_bool(file, "offline") ? "yes" : "no");
    table_cell(table, "%s", is_file ? units_size(size).text : "-");
    table_cell(table, "%s", units_duration(json_get_number(file, "seconds")).text);
    table_cell(table, "%s", command_cost(json_get_number(file, "credit"), status).text);
    g_autofree char *name = json_dup_text(file, whole_path ? "path" : "name");
    table_cell(table, "%s%s", name ? name : "", strcmp(type, "folder") == 0 ? "/" : "");
}

static int list(const GPtrArray *mounts, const char *path, json_object *rows, json_object **status,
                struct problem *problem)
{
    const struct mounted *mount = NULL;
    g_autofree char *inside = NULL;
    int error = mounts_locate(mounts, path, &mount, &inside, problem);
    if (error)
        return error;
    struct request request = {.command = REQUEST_LS, .paths = (char *[]){inside, NULL}};
    return control_ask(mount, &request, command_collector(rows), status, problem);
}

int command_ls(const struct invocation *invocation)
{
    struct problem problem;
    g_autoptr(GPtrArray) mounts = NULL;
    if (mounts_read(&mounts, &problem) != 0)
        return command_fail(&problem);

    g_autoptr(json_object) rows = json_object_new_array();
    g_autoptr(text_table) table = table_new("llrrrl");
    table_cells(table, "STATE", "OFFLINE", "SIZE", "COST", "CREDIT", "NAME", NULL);
    for (unsigned i = 0; i < MAX(invocation->count, 1); i++) {
        size_t next = json_object_array_length(rows);
        g_autoptr(json_object) status = NULL;
        if (list(mounts, invocation->count ? invocation->operands[i] : ".", rows, &status,
                 &problem) != 0)
            return command_fail(&problem);
        for (; !invocation->json && next < json_object_array_length(rows); next++)
            add_file(table, json_object_array_get_idx(rows, next), status, invocation->count > 1);
    }
    if (invocation->json)
        json_print(rows, false);
    else
        table_print(table, stdout);
    return EXIT_SUCCESS;
}
