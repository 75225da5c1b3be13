#include "cli/replay/flags.h"

#include "base/log.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/output/exit.h"
#include "cli/output/table.h"

#include <string.h>

/* Far above any factor, share or exponent that makes sense. */
#define MAX_NUMBER 1e9

int flag_switch(const char *text G_GNUC_UNUSED, void *target, struct problem *problem G_GNUC_UNUSED)
{
    *(bool *)target = true;
    return 0;
}

int flag_text(const char *text, void *target, struct problem *problem G_GNUC_UNUSED)
{
    *(const char **)target = text;
    return 0;
}

int flag_count(const char *text, void *target, struct problem *problem)
{
    return units_parse_count(text, UINT64_MAX, target, problem);
}

int flag_number(const char *text, void *target, struct problem *problem)
{
    return units_parse_number(text, MAX_NUMBER, target, problem);
}

int flag_size(const char *text, void *target, struct problem *problem)
{
    return units_parse_size(text, target, problem);
}

int flag_duration(const char *text, void *target, struct problem *problem)
{
    return units_parse_duration(text, target, problem);
}

static struct flag *find(const struct usage *usage, const char *name)
{
    for (struct flag *flag = usage->flags; flag->name; flag++) {
        if (strcmp(flag->name, name) == 0)
            return flag;
    }
    return NULL;
}

bool flags_given(const struct usage *usage, const char *name)
{
    const struct flag *flag = find(usage, name);
    return flag && flag->given;
}

static void print_help(const struct usage *usage, const char *command)
{
    printf("Usage: landlordctl %s%s%s [OPTION...]\n\n%s\n\n", command, usage->operand ? " " : "",
           usage->operand ? usage->operand : "", usage->summary);
    g_autoptr(text_table) table = table_new("ll");
    for (const struct flag *flag = usage->flags; flag->name; flag++) {
        table_cell(table, "  --%s %s", flag->name, flag->value ? flag->value : "");
        table_cell(table, "%s", flag->help);
    }
    table_print(table, stdout);
    if (usage->print_more)
        usage->print_more();
}

static void refuse_unknown(const struct usage *usage, const char *command, const char *argument,
                           const char *name)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (const struct flag *flag = usage->flags; flag->name; flag++)
        g_ptr_array_add(names, (void *)flag->name);
    g_ptr_array_add(names, NULL);
    const char *nearest = text_nearest(name, (const char *const *)names->pdata);
    if (nearest)
        log_error("unknown option '%s'; did you mean '--%s'?", argument, nearest);
    else
        log_error("unknown option '%s'; see 'landlordctl %s --help'", argument, command);
}

/* Takes the flag at argv[*at], and its value, which may be the next argument. */
static bool take_flag(const struct usage *usage, int argc, char **argv, int *at)
{
    const char *argument = argv[*at];
    const char *start = argument + strspn(argument, "-");
    g_autofree char *name = g_strndup(start, strcspn(start, "="));
    struct flag *flag = g_str_has_prefix(argument, "--") ? find(usage, name) : NULL;
    if (!flag) {
        refuse_unknown(usage, argv[0], argument, name);
        return false;
    }

    const char *value = start[strlen(name)] ? start + strlen(name) + 1 : NULL;
    if (value && !flag->value) {
        log_error("--%s takes no value; leave out '=%s'", name, value);
        return false;
    }
    if (!value && flag->value) {
        if (*at + 1 == argc || g_str_has_prefix(argv[*at + 1], "--")) {
            log_error("--%s needs a value; write --%s %s", name, name, flag->value);
            return false;
        }
        value = argv[++*at];
    }
    struct problem problem;
    if (flag->read(value, flag->target, &problem)) {
        log_error("--%s: %s", name, problem.text);
        return false;
    }
    flag->given = true;
    return true;
}

bool flags_parse(const struct usage *usage, int argc, char **argv, const char **operand,
                 int *status)
{
    const char *found = NULL;
    bool flags_ended = false;
    *status = EXIT_USAGE;
    for (int at = 1; at < argc; at++) {
        const char *argument = argv[at];
        if (flags_ended || argument[0] != '-' || !argument[1]) {
            if (found || !usage->operand) {
                log_error("unexpected '%s'; see 'landlordctl %s --help'", argument, argv[0]);
                return false;
            }
            found = argument;
        } else if (strcmp(argument, "--") == 0) {
            flags_ended = true;
        } else if (strcmp(argument, "--help") == 0 || strcmp(argument, "-h") == 0) {
            print_help(usage, argv[0]);
            *status = EXIT_SUCCESS;
            return false;
        } else if (!take_flag(usage, argc, argv, &at)) {
            return false;
        }
    }
    if (usage->operand && !found) {
        log_error("%s is missing; see 'landlordctl %s --help'", usage->operand, argv[0]);
        return false;
    }
    *operand = found;
    return true;
}
