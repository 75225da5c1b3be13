#include "base/log.h"
#include "cli/landlordctl/command.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"
#include "fs/cache/rescue.h"

static const struct {
    const char *name;
    bool has_bytes;
    const char *note;
} kinds[] = {
    [RESCUED_FILE] = {"file", true, ""},
    [RESCUED_DAMAGED] = {"damaged", true, "some of its bytes are wrong or missing"},
    [RESCUED_FOLDER] = {"folder", false, ""},
    [RESCUED_LINK] = {"link", false, ""},
    [RESCUED_NAMELESS] = {"nameless", true, "its name was lost"},
    [RESCUED_MOVE] = {"move", false, "the server still has it as "},
    [RESCUED_REMOVAL] = {"removal", false, "the server still has it"},
};

struct findings {
    json_object *rows;
    struct table *table;
    uint64_t damaged;
};

static void note_finding(void *context, const struct rescued *rescued)
{
    struct findings *findings = context;
    const char *kind = kinds[rescued->kind].name;
    findings->damaged += rescued->kind == RESCUED_DAMAGED;

    json_object *row = json_object_new_object();
    json_put_text(row, "kind", kind);
    json_put_text(row, "path", rescued->path);
    json_put_text(row, "former", rescued->former);
    json_put_count(row, "size", rescued->size);
    json_object_array_add(findings->rows, row);

    table_cells(findings->table, kind,
                kinds[rescued->kind].has_bytes ? units_size(rescued->size).text : "-",
                rescued->path, NULL);
    table_cell(findings->table, "%s%s", kinds[rescued->kind].note,
               rescued->kind == RESCUED_MOVE ? rescued->former : "");
}

int command_recover(const struct invocation *invocation)
{
    g_autoptr(json_object) rows = json_object_new_array();
    g_autoptr(text_table) table = table_new("lrll");
    table_cells(table, "KIND", "SIZE", "PATH", "", NULL);
    struct findings findings = {.rows = rows, .table = table};
    struct problem problem;
    int error = rescue_unsent(invocation->operands[0], invocation->operands[1], note_finding,
                              &findings, &problem);

    /* After a failure too, the user must learn what was written. */
    bool found_any = json_object_array_length(rows) > 0;
    if (invocation->json && (found_any || !error))
        json_print(rows, false);
    else if (found_any)
        table_print(table, stdout);
    else if (!error)
        puts("This cache holds nothing that is unsent.");
    if (error)
        return command_fail(&problem);
    if (findings.damaged)
        log_error("%s came out damaged; check before use, and keep the cache folder until then",
                  units_count(findings.damaged, "file", "files").text);
    return findings.damaged ? EXIT_FAILURE : EXIT_SUCCESS;
}
