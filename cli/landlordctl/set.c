#include "base/log.h"
#include "cli/landlordctl/command.h"
#include "cli/options/options.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"

#include <string.h>

static int read_change(const char *change, struct settings *settings, struct request *request,
                       struct problem *problem)
{
    g_autofree char *name = g_ascii_strdown(change, (gssize)strcspn(change, "="));
    const char *equals = strchr(change, '=');
    if (strcmp(name, "policy") == 0)
        request->has_policy = true;
    else if (strcmp(name, "refresh") == 0)
        request->has_refresh = true;
    else if (strcmp(name, "cache_size") == 0)
        request->has_budget = true;
    else if (option_find(name) || ssh_is_option(name))
        return problem_set(problem, -EINVAL,
                           "only policy, refresh and cache_size can change while mounted; mount "
                           "again to change %.64s",
                           name);
    return option_apply(settings, name, equals ? equals + 1 : NULL, problem);
}

static int read_changes(char **operands, struct request *request, struct problem *problem)
{
    g_autoptr(mount_choices) settings = settings_new();
    for (; *operands; operands++) {
        int error = read_change(*operands, settings, request, problem);
        if (error)
            return error;
    }
    request->policy = settings->tree.cache.policy;
    request->refresh = settings->refresh;
    request->budget = settings->tree.cache.budget;
    return 0;
}

int command_set(const struct invocation *invocation)
{
    struct problem problem;
    struct request request = {.command = REQUEST_SET};
    if (read_changes(invocation->operands + 1, &request, &problem) != 0) {
        log_error("%s", problem.text);
        return EXIT_USAGE;
    }
    g_autoptr(json_object) status = NULL;
    if (command_ask(invocation->operands[0], &request, command_collector(NULL), &status,
                    &problem) != 0)
        return command_fail(&problem);
    if (invocation->json) {
        json_print(status, false);
        return EXIT_SUCCESS;
    }
    g_autoptr(text_table) line = table_new("l");
    table_cell(line, "The policy is %s, and %s of %s are used.", command_word(status, "policy"),
               units_size(json_get_count(status, "cache_used")).text,
               units_size(json_get_count(status, "cache_size")).text);
    table_print(line, stdout);
    return EXIT_SUCCESS;
}
