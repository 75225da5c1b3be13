/*
 * describe-options [--check] FILE...
 *
 * Rewrites the parts of the man page, the completion and the docs that come from the table of
 * options. Such a part lies between a line with "table of options: PART" and one with "end of table
 * of options". With --check nothing is written, and a file that is out of date is a failure.
 */
#include "base/log.h"
#include "cli/options/arguments.h"
#include "cli/options/options.h"

#include <stdlib.h>
#include <string.h>

#define BEGIN_MARK "table of options: "
#define END_MARK "end of table of options"

static void append_roff(GString *out, const char *text)
{
    g_autoptr(GString) roff = g_string_new(text);
    g_string_replace(roff, "\\", "\\e", 0);
    g_string_replace(roff, "-", "\\-", 0);
    g_string_replace(roff, "~", "\\(ti", 0);
    g_string_replace(roff, "`", "", 0);
    g_string_append(out, roff->str);
}

static void write_man_entry(GString *out, const char *term, const char *text)
{
    g_string_append(out, ".TP\n\\fB");
    append_roff(out, term);
    g_string_append(out, "\\fR\n");
    append_roff(out, text);
    g_string_append_c(out, '\n');
}

static void write_man_flags(GString *out)
{
    for (const struct arguments_flag *flag = arguments_flags; flag->letter; flag++) {
        g_autofree char *synopsis = arguments_flag_synopsis(flag);
        write_man_entry(out, synopsis, flag->help);
    }
}

static void write_man_options(GString *out)
{
    for (enum option_group group = 0; group < OPTION_GROUP_COUNT; group++) {
        g_string_append_printf(out, ".SS %s\n", option_group_titles[group]);
        for (const struct option_row *row = option_table; row->names; row++) {
            g_autofree char *synopsis = option_synopsis(row, "");
            if (row->group == group)
                write_man_entry(out, synopsis, row->help);
        }
    }
}

static void write_markdown_flags(GString *out)
{
    g_string_append(out, "\n| flag | meaning |\n| --- | --- |\n");
    for (const struct arguments_flag *flag = arguments_flags; flag->letter; flag++) {
        g_autofree char *synopsis = arguments_flag_synopsis(flag);
        g_string_append_printf(out, "| `%s` | %s |\n", synopsis, flag->help);
    }
    g_string_append_c(out, '\n');
}

static void write_markdown_group(GString *out, enum option_group group)
{
    g_string_append_printf(out, "\n## %s\n\n| option | meaning |\n| --- | --- |\n",
                           option_group_titles[group]);
    for (const struct option_row *row = option_table; row->names; row++) {
        g_autofree char *synopsis = option_synopsis(row, "`");
        g_autoptr(GString) cell = g_string_new(synopsis);
        g_string_replace(cell, "|", "\\|", 0);
        if (row->group == group)
            g_string_append_printf(out, "| %s | %s |\n", cell->str, row->help);
    }
}

static void write_markdown_options(GString *out)
{
    for (enum option_group group = 0; group < OPTION_NEEDLESS; group++)
        write_markdown_group(out, group);
    g_string_append_c(out, '\n');
}

static void write_markdown_needless(GString *out)
{
    write_markdown_group(out, OPTION_NEEDLESS);
    g_string_append_c(out, '\n');
}

/* Needless options are not offered. */
static void write_bash(GString *out)
{
    g_string_append(out, "_landlordfs_flags=(");
    for (const struct arguments_flag *flag = arguments_flags; flag->letter; flag++) {
        g_string_append_printf(out, "%s-%c", flag == arguments_flags ? "" : " ", flag->letter);
        if (flag->long_name)
            g_string_append_printf(out, " --%s", flag->long_name);
    }
    g_string_append(out, ")\n_landlordfs_options=(\n");
    for (const struct option_row *row = option_table; row->names; row++) {
        g_auto(GStrv) names = g_strsplit(row->names, " ", -1);
        g_autofree char *choices = row->choices ? g_strjoinv(" ", (char **)row->choices) : NULL;
        const char *values = choices ? choices : row->value;
        for (char **name = names; *name && row->apply; name++)
            g_string_append_printf(out, "    '%s%s%s'\n", *name, values ? "=" : "",
                                   values ? values : "");
    }
    g_string_append(out, ")\n");
}

static const struct {
    const char *name;
    void (*write)(GString *out);
} parts[] = {
    {"man flags", write_man_flags},
    {"man options", write_man_options},
    {"markdown flags", write_markdown_flags},
    {"markdown options", write_markdown_options},
    {"markdown needless", write_markdown_needless},
    {"bash", write_bash},
};

static bool write_part(GString *out, const char *name)
{
    for (size_t i = 0; i < G_N_ELEMENTS(parts); i++) {
        if (g_str_has_prefix(name, parts[i].name)) {
            parts[i].write(out);
            return true;
        }
    }
    return false;
}

/* NULL if the file has no part, an unknown one, or one without an end. */
static char *rewrite(const char *text)
{
    g_autoptr(GString) out = g_string_new(NULL);
    g_auto(GStrv) lines = g_strsplit(text, "\n", -1);
    bool in_part = false;
    for (char **line = lines; *line; line++) {
        in_part &= !strstr(*line, END_MARK);
        if (in_part)
            continue;
        g_string_append_printf(out, "%s%s", *line, line[1] ? "\n" : "");
        const char *mark = strstr(*line, BEGIN_MARK);
        in_part = mark != NULL;
        if (mark && !write_part(out, mark + strlen(BEGIN_MARK)))
            return NULL;
    }
    return in_part || !strstr(text, BEGIN_MARK) ? NULL : g_strdup(out->str);
}

static bool update(const char *path, bool only_check)
{
    g_autofree char *old = NULL;
    g_autofree char *new = g_file_get_contents(path, &old, NULL, NULL) ? rewrite(old) : NULL;
    if (!new) {
        log_error("%s cannot be read, or its marks are wrong; see cli/options/describe.c", path);
        return false;
    }
    if (strcmp(old, new) == 0 || (!only_check && g_file_set_contents(path, new, -1, NULL)))
        return true;
    log_error("%s differs from the table of options; run ninja update-docs", path);
    return false;
}

int main(int argc, char **argv)
{
    bool only_check = argc > 1 && strcmp(argv[1], "--check") == 0;
    bool all_well = true;
    for (int i = 1 + only_check; i < argc; i++)
        all_well &= update(argv[i], only_check);
    return all_well ? EXIT_SUCCESS : EXIT_FAILURE;
}
