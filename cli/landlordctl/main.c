/* landlordctl: finds the command, and checks its flags and operands. */
#include "base/log.h"
#include "base/text.h"
#include "cli/landlordctl/command.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"
#include "cli/replay/commands.h"

#include <limits.h>
#include <string.h>

#define MANY UINT_MAX

struct command {
    const char *name;
    const char *operands;
    const char *summary;
    unsigned least, most;
    int (*run)(const struct invocation *invocation);
    int (*run_alone)(int argc, char **argv); /* for one that reads its own arguments */
};

static const struct command commands[] = {
    {"status", "[MOUNT]", "Show a mount's cache, savings and link, or list all mounts.", 0, 1,
     .run = command_status},
    {"ls", "PATH", "Show each file's state, size, cost and credit.", 0, MANY, .run = command_ls},
    {"pin", "PATH...", "Fetch files or folders, and keep them for offline use.", 1, MANY,
     .run = command_act},
    {"unpin", "PATH...", "Let them be evicted again.", 1, MANY, .run = command_act},
    {"fetch", "PATH...", "Fetch files or folders into the cache now.", 1, MANY, .run = command_act},
    {"evict", "PATH...", "Drop their copies, except open and pinned ones.", 1, MANY,
     .run = command_act},
    {"refresh", "PATH...", "Forget what is known of them, and ask the server again.", 1, MANY,
     .run = command_act},
    {"sync", "MOUNT", "Wait until the server has every change so far.", 1, 1, .run = command_sync},
    {"discard", "PATH...", "Give up writes that the server refuses, and show its files again.", 1,
     MANY, .run = command_act},
    {"recover", "CACHE_DIR DESTINATION", "Copy unsent writes out of an unmounted cache.", 2, 2,
     .run = command_recover},
    {"compare", "MOUNT", "Show what each policy would have cost so far.", 1, 1,
     .run = command_compare},
    {"set", "MOUNT NAME=VALUE...", "Change policy, refresh or cache_size while mounted.", 2, MANY,
     .run = command_set},
    {"sim", "TRACE", "Replay a trace under many policies and sizes.", .run_alone = command_sim},
    {"gen", "MODEL", "Write a synthetic trace.", .run_alone = command_gen},
    {"policies", "", "List the policies and their guarantees.", .run_alone = command_policies},
    {0},
};

static const struct {
    const char *name;
    const char *command; /* NULL for all */
    size_t field;
    const char *help;
} flags[] = {
    {"--json", NULL, offsetof(struct invocation, json), "Print JSON."},
    {"--watch", "status", offsetof(struct invocation, watch),
     "Show it anew each second, until Ctrl-C."},
    {"--prometheus", "status", offsetof(struct invocation, prometheus),
     "Print metrics in Prometheus's text format."},
    {"--sizes", "compare", offsetof(struct invocation, sizes), "Add smaller and larger budgets."},
};

static bool takes_flag(const struct command *command, size_t flag)
{
    return !flags[flag].command || strcmp(flags[flag].command, command->name) == 0;
}

static bool is_help(const char *argument)
{
    return !strcmp(argument, "--help") || !strcmp(argument, "-h");
}

static int print_help(void)
{
    puts("Usage: landlordctl COMMAND [ARGUMENT...]\n\nLooks into a landlordfs mount and steers "
         "its cache.\n");
    g_autoptr(text_table) table = table_new("lll");
    for (const struct command *command = commands; command->name; command++) {
        table_cell(table, "%s", "");
        table_cell(table, "%s %s", command->name, command->operands);
        table_cell(table, "%s", command->summary);
    }
    table_print(table, stdout);
    puts("\nCommands that report take --json. See landlordctl COMMAND --help, and landlordctl(1).");
    return EXIT_SUCCESS;
}

static int print_command_help(const struct command *command)
{
    printf("Usage: landlordctl %s %s\n\n%s\n\n", command->name, command->operands,
           command->summary);
    g_autoptr(text_table) table = table_new("lll");
    for (size_t i = 0; i < G_N_ELEMENTS(flags); i++) {
        if (takes_flag(command, i))
            table_cells(table, "", flags[i].name, flags[i].help, NULL);
    }
    table_print(table, stdout);
    return EXIT_SUCCESS;
}

static void refuse_word(const char *kind, const char *word, const char *const *known)
{
    const char *nearest = text_nearest(word, known);
    if (nearest)
        log_error("unknown %s '%.64s'; did you mean '%s'?", kind, word, nearest);
    else
        log_error("unknown %s '%.64s'; see landlordctl --help", kind, word);
}

static bool set_flag(const struct command *command, const char *argument,
                     struct invocation *invocation)
{
    const char *names[G_N_ELEMENTS(flags) + 1] = {NULL};
    size_t count = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(flags); i++) {
        if (!takes_flag(command, i))
            continue;
        if (strcmp(flags[i].name, argument) == 0) {
            *(bool *)((char *)invocation + flags[i].field) = true;
            return true;
        }
        names[count++] = flags[i].name;
    }
    if (argument[1] == '-')
        refuse_word("flag", argument, names);
    else
        log_error("unknown flag '%.64s'; put -- before a path that starts with a dash", argument);
    return false;
}

/* argv[0] is the command's name. The operands are moved up behind it. */
static int run(const struct command *command, int argc, char **argv)
{
    struct invocation invocation = {.command = command->name, .operands = argv + 1};
    bool flags_ended = false;
    for (int i = 1; i < argc; i++) {
        if (flags_ended || argv[i][0] != '-' || !argv[i][1])
            invocation.operands[invocation.count++] = argv[i];
        else if (strcmp(argv[i], "--") == 0)
            flags_ended = true;
        else if (is_help(argv[i]))
            return print_command_help(command);
        else if (!set_flag(command, argv[i], &invocation))
            return EXIT_USAGE;
    }
    invocation.operands[invocation.count] = NULL;
    if (invocation.count < command->least || invocation.count > command->most) {
        log_error("too %s operands; write landlordctl %s %s",
                  invocation.count < command->least ? "few" : "many", command->name,
                  command->operands);
        return EXIT_USAGE;
    }
    return command->run(&invocation);
}

static int dispatch(int argc, char **argv)
{
    const char *names[G_N_ELEMENTS(commands)] = {NULL};
    for (const struct command *command = commands; command->name; command++) {
        if (strcmp(command->name, argv[0]) == 0)
            return command->run ? run(command, argc, argv) : command->run_alone(argc, argv);
        names[command - commands] = command->name;
    }
    refuse_word(argv[0][0] == '-' ? "flag" : "command", argv[0], names);
    return EXIT_USAGE;
}

static int start(int argc, char **argv)
{
    int first = 0;
    while (first < argc && strcmp(argv[first], "--json") == 0)
        first++;
    if (first >= argc) {
        log_error("no command is given; try landlordctl status, or see landlordctl --help");
        return EXIT_USAGE;
    }
    char *name = argv[first];
    if (!strcmp(name, "--version") || !strcmp(name, "-V")) {
        puts("landlordctl " LANDLORDFS_VERSION);
        return EXIT_SUCCESS;
    }
    if (!strcmp(name, "help") && first + 1 < argc) {
        char help[] = "--help";
        return dispatch(2, (char *[]){argv[first + 1], help, NULL});
    }
    if (is_help(name) || !strcmp(name, "help"))
        return print_help();
    argv[first] = argv[0];
    argv[0] = name;
    return dispatch(argc, argv);
}

int main(int argc, char **argv)
{
    return exit_after_output(start(argc - 1, argv + 1));
}
