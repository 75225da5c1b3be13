#include "cli/options/options.h"

#include "base/text.h"

#include <string.h>

static bool has_name(const struct option_row *row, const char *name)
{
    for (const char *known = row->names; *known; known += strspn(known, " ")) {
        size_t length = strcspn(known, " *");
        bool open_ended = known[length] == '*';
        if (g_ascii_strncasecmp(known, name, length) == 0 && (open_ended || !name[length]))
            return true;
        known += length + open_ended;
    }
    return false;
}

const struct option_row *option_find(const char *name)
{
    for (const struct option_row *row = option_table; row->names; row++) {
        if (has_name(row, name))
            return row;
    }
    return NULL;
}

char *option_nearest(const char *name, const char *const *others)
{
    /* Any word this short is near "ro". */
    if (strlen(name) <= strlen("ro"))
        return NULL;
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    if (others)
        g_strv_builder_addv(builder, (const char **)others);
    for (const struct option_row *row = option_table; row->names; row++) {
        g_auto(GStrv) names = g_strsplit(row->names, " ", -1);
        if (!strchr(row->names, '*'))
            g_strv_builder_addv(builder, (const char **)names);
    }
    g_strv_builder_addv(builder, (const char **)ssh_option_names());
    g_auto(GStrv) all = g_strv_builder_end(builder);
    return g_strdup(text_nearest(name, (const char *const *)all));
}

/* The value is left out of the message, since it may be a misplaced secret. */
static int refuse_unknown(const char *name, struct problem *problem)
{
    g_autofree char *nearest = option_nearest(name, NULL);
    if (nearest)
        return problem_set(problem, -EINVAL, "unknown option '%.64s'; did you mean '%s'?", name,
                           nearest);
    return problem_set(problem, -EINVAL, "unknown option '%.64s'; see landlordfs --help", name);
}

static int apply_to_ssh(struct settings *settings, const char *name, const char *value,
                        struct problem *problem)
{
    if (!value || !*value)
        return problem_set(problem, -EINVAL, "%s needs a value; write %s=VALUE", name, name);
    g_autofree char *option = g_strconcat(name, "=", value, NULL);
    g_ptr_array_insert(settings->ssh_options, (int)settings->ssh_slot++,
                       (char *)settings_keep(settings, option));
    return 0;
}

int option_apply(struct settings *settings, const char *name, const char *value,
                 struct problem *problem)
{
    const struct option_row *row = option_find(name);
    /* `user` alone is fstab's, and with a value it is ssh's. */
    if (ssh_is_option(name) && (!row || (!row->apply && value)))
        return apply_to_ssh(settings, name, value, problem);
    if (!row)
        return refuse_unknown(name, problem);
    if (!row->apply)
        return 0;
    if (row->value && (!value || !*value))
        return problem_set(problem, -EINVAL, "%s needs a value; write %s=%s", name, name,
                           row->value);
    struct problem cause;
    struct option_use use = {
        .settings = settings,
        .row = row,
        .name = name,
        .value = value ? value : "yes",
        .field = (char *)settings + row->field,
        .problem = &cause,
    };
    if (row->apply(&use) != 0)
        return problem_set(problem, -EINVAL, "%s: %s", name, cause.text);
    return 0;
}

char *option_synopsis(const struct option_row *row, const char *quote)
{
    GString *synopsis = g_string_new(NULL);
    g_auto(GStrv) names = g_strsplit(row->names, " ", -1);
    for (char **name = names; *name; name++) {
        g_string_append_printf(synopsis, "%s%s%s%s%s%s", name == names ? "" : ", ", quote, *name,
                               row->value ? "=" : "", row->value ? row->value : "", quote);
    }
    return g_string_free(synopsis, FALSE);
}
