#include "cli/options/values.h"

#include "base/text.h"
#include "base/units.h"
#include "cli/options/paths.h"
#include "fs/control/words.h"

#include <grp.h>
#include <pwd.h>
#include <string.h>

/* (uid_t)-1 means "no change" to chown, and so is nobody's id. */
#define HIGHEST_ID (UINT32_MAX - 1)
#define HIGHEST_UMASK 0777

int value_parse_switch(const char *text, bool *on, struct problem *problem)
{
    static const char *const words[] = {"no", "yes", "off", "on", "false", "true", "0", "1", NULL};
    int index = words_find(words, text);
    if (index < 0)
        return problem_set(problem, -EINVAL, "'%.64s' is neither on nor off; use on or off", text);
    *on = index % 2;
    return 0;
}

int value_parse_choice(const char *text, const char *const *choices, struct problem *problem)
{
    int index = words_find(choices, text);
    if (index >= 0)
        return index;
    const char *nearest = text_nearest(text, choices);
    if (nearest)
        return problem_set(problem, -EINVAL, "unknown value '%.64s'; did you mean '%s'?", text,
                           nearest);
    g_autofree char *all = g_strjoinv(", ", (char **)choices);
    return problem_set(problem, -EINVAL, "unknown value '%.64s'; use one of %s", text, all);
}

int value_switch(const struct option_use *use)
{
    return value_parse_switch(use->value, use->field, use->problem);
}

int value_opposite(const struct option_use *use)
{
    bool on = false;
    int error = value_parse_switch(use->value, &on, use->problem);
    if (!error)
        *(bool *)use->field = !on;
    return error;
}

int value_choice(const struct option_use *use)
{
    int index = value_parse_choice(use->value, use->row->choices, use->problem);
    if (index < 0)
        return index;
    *(unsigned *)use->field = index;
    return 0;
}

int value_text(const struct option_use *use)
{
    *(const char **)use->field = settings_keep(use->settings, use->value);
    return 0;
}

int value_path(const struct option_use *use)
{
    g_autofree char *path = NULL;
    int error = paths_expand(use->value, use->settings->base_folder, &path, use->problem);
    if (!error)
        *(const char **)use->field = settings_keep(use->settings, path);
    return error;
}

int value_duration(const struct option_use *use)
{
    return units_parse_duration(use->value, use->field, use->problem);
}

int value_patience(const struct option_use *use)
{
    int error = value_duration(use);
    if (!error && *(double *)use->field == 0)
        return problem_set(use->problem, -EINVAL, "no server answers in no time; use more than 0");
    return error;
}

int value_fraction(const struct option_use *use)
{
    return units_parse_number(use->value, 1, use->field, use->problem);
}

int value_port(const struct option_use *use)
{
    uint64_t port = 0;
    if (units_parse_count(use->value, UINT16_MAX, &port, NULL) != 0 || port == 0)
        return problem_set(use->problem, -EINVAL,
                           "'%.64s' is not a port; use a number from 1 to 65535", use->value);
    *(unsigned *)use->field = (unsigned)port;
    return 0;
}

int value_budget(const struct option_use *use)
{
    struct budget_choice budget = {.in_bytes = !units_is_share(use->value)};
    int error = budget.in_bytes ? units_parse_size(use->value, &budget.bytes, use->problem)
                                : units_parse_share(use->value, &budget.disk_share, use->problem);
    if (!error)
        *(struct budget_choice *)use->field = budget;
    return error;
}

int value_policy(const struct option_use *use)
{
    return policy_parse(use->value, use->field, use->problem);
}

static void trust_all_for(struct tree_settings *tree, double seconds)
{
    tree->attr_timeout = seconds;
    tree->listing_timeout = seconds;
    tree->link_timeout = seconds;
    tree->negative_timeout = seconds;
}

int value_cache_timeout(const struct option_use *use)
{
    double seconds = 0;
    int error = units_parse_duration(use->value, &seconds, use->problem);
    if (error)
        return error;
    trust_all_for(&use->settings->tree, seconds);
    use->settings->no_dir_cache = false;
    return 0;
}

int value_dir_cache(const struct option_use *use)
{
    bool was_off = use->settings->no_dir_cache;
    int error = value_opposite(use);
    if (use->settings->no_dir_cache)
        trust_all_for(&use->settings->tree, 0);
    else if (was_off)
        trust_all_for(&use->settings->tree, SETTINGS_CACHE_TIMEOUT);
    return error;
}

/* The command line's config= is taken out before the options are applied. */
int value_config(const struct option_use *use)
{
    return problem_set(
        use->problem, -EINVAL,
        "a config file cannot name another; give -o config=FILE on the command line");
}

int value_context(const struct option_use *use)
{
    g_autofree char *name = g_ascii_strdown(use->name, -1);
    g_autofree char *prefix = g_strconcat(name, "=", NULL);
    g_autofree char *option = g_strconcat(prefix, use->value, NULL);
    GPtrArray *options = use->settings->fuse_options;
    for (unsigned i = options->len; i-- > 0;) {
        if (g_str_has_prefix(options->pdata[i], prefix))
            g_ptr_array_remove_index(options, i);
    }
    g_ptr_array_add(options, (char *)settings_keep(use->settings, option));
    return 0;
}

int value_debug(const struct option_use *use)
{
    int error = value_switch(use);
    use->settings->foreground |= use->settings->verbose;
    return error;
}

static int parse_id(const struct option_use *use, const char *kind, uint32_t *id)
{
    uint64_t number = 0;
    if (units_parse_count(use->value, HIGHEST_ID, &number, NULL) != 0)
        return problem_set(use->problem, -EINVAL,
                           "'%.64s' is no %s of this machine; use a name or a number", use->value,
                           kind);
    *id = (uint32_t)number;
    return 0;
}

int value_uid(const struct option_use *use)
{
    struct mapped_settings *mapped = &use->settings->mapped;
    mapped->has_uid = true;
    const struct passwd *user = g_ascii_isdigit(use->value[0]) ? NULL : getpwnam(use->value);
    if (!user)
        return parse_id(use, "user", &mapped->uid);
    mapped->uid = user->pw_uid;
    return 0;
}

int value_gid(const struct option_use *use)
{
    struct mapped_settings *mapped = &use->settings->mapped;
    mapped->has_gid = true;
    const struct group *group = g_ascii_isdigit(use->value[0]) ? NULL : getgrnam(use->value);
    if (!group)
        return parse_id(use, "group", &mapped->gid);
    mapped->gid = group->gr_gid;
    return 0;
}

int value_umask(const struct option_use *use)
{
    guint64 mask = 0;
    if (!g_ascii_string_to_unsigned(use->value, 8, 0, HIGHEST_UMASK, &mask, NULL))
        return problem_set(use->problem, -EINVAL,
                           "'%.64s' is not a mask; use octal digits, as in 022", use->value);
    use->settings->mapped.has_umask = true;
    use->settings->mapped.umask = (uint32_t)mask;
    return 0;
}

int value_max_conns(const struct option_use *use)
{
    uint64_t count = 0;
    int error = units_parse_count(use->value, UINT32_MAX, &count, use->problem);
    if (error)
        return error;
    if (count == 0)
        return problem_set(use->problem, -EINVAL, "a mount needs a connection; use 1 or more");
    use->settings->sftp.max_connections = (unsigned)count;
    return 0;
}

/* A module works once its own options are given, so the list is only checked. */
int value_modules(const struct option_use *use)
{
    g_auto(GStrv) modules = g_strsplit(use->value, ":", -1);
    for (char **module = modules; *module; module++) {
        if (**module && value_parse_choice(*module, use->row->choices, use->problem) < 0)
            return -EINVAL;
    }
    return 0;
}

int value_nomap(const struct option_use *use)
{
    int index = value_parse_choice(use->value, use->row->choices, use->problem);
    if (index < 0)
        return index;
    use->settings->mapped.ignore_unmapped = !strcmp(use->row->choices[index], "ignore");
    return 0;
}

int value_protocol(const struct option_use *use)
{
    int index = value_parse_choice(use->value, use->row->choices, use->problem);
    if (index < 0)
        return index;
    use->settings->wants_protocol_1 = !strcmp(use->row->choices[index], "1");
    return 0;
}

/* To ssh, the file "none" means no file at all. */
int value_ssh_config(const struct option_use *use)
{
    return g_ascii_strcasecmp(use->value, "none") == 0 ? value_text(use) : value_path(use);
}

int value_workaround(const struct option_use *use)
{
    struct sftp_settings *sftp = &use->settings->sftp;
    const struct {
        const char *name;
        bool *on;
    } switches[] = {
        {"renamexdev", &sftp->rename_exdev},
        {"truncate", &sftp->truncate_by_open},
        {"fstat", &sftp->stat_by_path},
        {"createmode", &sftp->no_create_mode},
    };
    g_autofree char *list = g_ascii_strdown(use->value, -1);
    g_auto(GStrv) words = g_strsplit(list, ":", -1);
    for (char **word = words; *word; word++) {
        bool is_none = !strcmp(*word, "none");
        bool on = !g_str_has_prefix(*word, "no") || !strcmp(*word, "nodelay") ||
                  !strcmp(*word, "nodelaysrv");
        const char *name = on || is_none ? *word : *word + strlen("no");
        if (**word && value_parse_choice(name, use->row->choices, use->problem) < 0)
            return -EINVAL;
        for (size_t i = 0; i < G_N_ELEMENTS(switches); i++) {
            if (is_none || !strcmp(name, switches[i].name))
                *switches[i].on = on;
        }
    }
    return 0;
}
