#include "cli/options/config.h"

#include "base/io.h"
#include "base/text.h"
#include "cli/options/config_text.h"
#include "cli/options/values.h"
#include "fs/control/words.h"

#include <fcntl.h>
#include <libconfig.h>
#include <string.h>
#include <unistd.h>

struct config {
    char *path;
    config_t tree;
};

/* One pass over the file, into one struct settings. */
struct reader {
    const struct config *config;
    struct settings *settings;
    struct problem *problem;
};

G_GNUC_PRINTF(3, 4)
static int refuse(const struct reader *reader, const config_setting_t *setting, const char *format,
                  ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *cause = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return problem_set(reader->problem, -EINVAL, "%s:%u: %s", reader->config->path,
                       config_setting_source_line(setting), cause);
}

static bool is_called(const config_setting_t *setting, const char *name)
{
    return g_ascii_strcasecmp(config_setting_name(setting), name) == 0;
}

static const config_setting_t *child(const config_setting_t *parent, int index)
{
    return parent ? config_setting_get_elem(parent, index) : NULL;
}

static const config_setting_t *member(const config_setting_t *group, const char *name)
{
    const config_setting_t *setting;
    for (int i = 0; (setting = child(group, i)); i++) {
        if (is_called(setting, name))
            return setting;
    }
    return NULL;
}

/* libconfig itself refuses a name that comes twice in the same letter case. */
static int check_unique(const struct reader *reader, const config_setting_t *setting)
{
    const char *name = config_setting_name(setting);
    const config_setting_t *first = member(config_setting_parent(setting), name);
    if (first != setting)
        return refuse(reader, setting, "%.64s is already set on line %u; remove one of them", name,
                      config_setting_source_line(first));
    return 0;
}

/* Every plain value is a string by now: see config_text.h. */
static int get_text(const struct reader *reader, const config_setting_t *setting, const char **text)
{
    *text = config_setting_get_string(setting);
    if (*text)
        return 0;
    const char *name = config_setting_name(setting);
    if (!name)
        name = config_setting_name(config_setting_parent(setting));
    refuse(reader, setting, "%.64s takes a plain value; write %.64s = \"VALUE\";", name, name);
    return -EINVAL;
}

static int read_rule_switch(const char *text, enum rule_switch *choice, struct problem *problem)
{
    bool on = false;
    int error = value_parse_switch(text, &on, problem);
    *choice = on ? RULE_ON : RULE_OFF;
    return error;
}

static int read_rule_part(const struct reader *reader, const config_setting_t *setting,
                          struct tree_rule *rule)
{
    static const char *const parts[] = {"match", "pin", "exclude", "cost", NULL};
    const char *name = config_setting_name(setting);
    if (words_find(parts, name) < 0) {
        const char *nearest = text_nearest(name, parts);
        if (nearest)
            return refuse(reader, setting, "a rule has no '%.64s'; did you mean '%s'?", name,
                          nearest);
        return refuse(reader, setting, "a rule has no '%.64s'; use match, pin, exclude or cost",
                      name);
    }
    const char *text = NULL;
    if (check_unique(reader, setting) != 0 || get_text(reader, setting, &text) != 0)
        return -EINVAL;

    struct problem cause;
    int result = 0;
    if (is_called(setting, "match")) {
        rule->match = settings_keep(reader->settings, text);
    } else if (is_called(setting, "cost")) {
        result = value_parse_choice(text, words_for_costs, &cause);
        rule->has_cost = true;
        rule->cost = MAX(result, 0);
    } else {
        result =
            read_rule_switch(text, is_called(setting, "pin") ? &rule->pin : &rule->exclude, &cause);
    }
    return result < 0 ? refuse(reader, setting, "%s: %s", name, cause.text) : 0;
}

static int read_rule(const struct reader *reader, const config_setting_t *group)
{
    if (!config_setting_is_group(group))
        return refuse(reader, group, "a rule is a group; write { match = \"*.mkv\"; pin = true; }");
    struct tree_rule rule = {0};
    const config_setting_t *setting;
    for (int i = 0; (setting = child(group, i)); i++) {
        int error = read_rule_part(reader, setting, &rule);
        if (error)
            return error;
    }
    if (!rule.match || !*rule.match)
        return refuse(reader, group, "this rule matches nothing; add match = \"PATTERN\";");
    if (rule.pin == RULE_SILENT && rule.exclude == RULE_SILENT && !rule.has_cost)
        return refuse(reader, group, "this rule does nothing; add pin, exclude or cost");
    if (rule.pin == RULE_ON && rule.exclude == RULE_ON)
        return refuse(reader, group, "this rule both pins and excludes; keep one of them");
    g_array_append_val(reader->settings->rules, rule);
    return 0;
}

static int read_rules(const struct reader *reader, const config_setting_t *list)
{
    if (!config_setting_is_list(list))
        return refuse(reader, list, "rules is a list; write rules = ( { ... }, { ... } );");
    int error = 0;
    for (int i = 0; !error && child(list, i); i++)
        error = read_rule(reader, child(list, i));
    return error;
}

/* ssh's switches take yes and no, where this file's habit is true and false. */
static const char *in_words_of_ssh(const char *text)
{
    if (g_ascii_strcasecmp(text, "true") == 0)
        return "yes";
    return g_ascii_strcasecmp(text, "false") == 0 ? "no" : text;
}

static int read_value(const struct reader *reader, const char *name,
                      const config_setting_t *setting)
{
    const char *text = NULL;
    if (get_text(reader, setting, &text) != 0)
        return -EINVAL;
    struct problem cause;
    int error;
    if (g_ascii_strcasecmp(name, "remote") == 0)
        error = settings_set_remote(reader->settings, text, &cause);
    else if (g_ascii_strcasecmp(name, "mountpoint") == 0)
        error = settings_set_mountpoint(reader->settings, text, &cause);
    else
        error = option_apply(reader->settings, name,
                             ssh_is_option(name) ? in_words_of_ssh(text) : text, &cause);
    return error ? refuse(reader, setting, "%s", cause.text) : 0;
}

static int check_name(const struct reader *reader, const config_setting_t *setting, bool in_mount)
{
    static const char *const of_top[] = {"mounts", "rules", NULL};
    static const char *const of_mount[] = {"remote", "mountpoint", "rules", NULL};
    const char *const *own = in_mount ? of_mount : of_top;
    const char *name = config_setting_name(setting);
    if (words_find(own, name) >= 0 || option_find(name) || ssh_is_option(name))
        return check_unique(reader, setting);
    if (words_find(of_mount, name) >= 0)
        return refuse(reader, setting,
                      "%s belongs to a mount; move it into mounts = { NAME = { ... }; };", name);
    g_autofree char *nearest = option_nearest(name, own);
    if (nearest)
        return refuse(reader, setting, "unknown option '%.64s'; did you mean '%s'?", name, nearest);
    return refuse(reader, setting, "unknown option '%.64s'; see landlordfs --help", name);
}

static int read_setting(const struct reader *reader, const config_setting_t *setting)
{
    const char *name = config_setting_name(setting);
    if (is_called(setting, "mounts"))
        return 0;
    if (is_called(setting, "rules"))
        return read_rules(reader, setting);
    /* Some of ssh's options, such as IdentityFile, add up. */
    bool is_several = config_setting_is_array(setting) || config_setting_is_list(setting);
    if (!is_several || !ssh_is_option(name))
        return read_value(reader, name, setting);
    int error = 0;
    for (int i = 0; !error && child(setting, i); i++)
        error = read_value(reader, name, child(setting, i));
    return error;
}

static int read_group(const struct reader *reader, const config_setting_t *group)
{
    g_autofree char *folder = g_path_get_dirname(reader->config->path);
    settings_begin_layer(reader->settings, folder);
    int error = 0;
    for (int i = 0; !error && child(group, i); i++) {
        error = check_name(reader, child(group, i), !config_setting_is_root(group));
        if (!error)
            error = read_setting(reader, child(group, i));
    }
    return error;
}

static const config_setting_t *top_of(const struct config *config)
{
    return config_root_setting(&config->tree);
}

static int check_mount(const struct reader *reader, const config_setting_t *mount)
{
    const char *name = config_setting_name(mount);
    if (!config_setting_is_group(mount))
        return refuse(reader, mount,
                      "a mount is a group; write %.64s = { remote = \"host:dir\"; };", name);
    int error = check_unique(reader, mount);
    if (!error)
        error = read_group(reader, mount);
    if (!error && !member(mount, "remote"))
        return refuse(reader, mount, "the mount %.64s has no remote; add remote = \"host:dir\";",
                      name);
    return error;
}

/* Mistakes show at once, and not on the day that their mount is first used. */
static int check_all(const struct config *config, struct problem *problem)
{
    g_autoptr(mount_choices) scratch = settings_new();
    struct reader reader = {config, scratch, problem};
    int error = read_group(&reader, top_of(config));
    const config_setting_t *mounts = member(top_of(config), "mounts");
    if (!error && mounts && !config_setting_is_group(mounts))
        return refuse(&reader, mounts, "mounts is a group; write mounts = { NAME = { ... }; };");
    for (int i = 0; !error && child(mounts, i); i++)
        error = check_mount(&reader, child(mounts, i));
    return error;
}

static int refuse_syntax(const struct config *config, struct problem *problem)
{
    const char *cause = config_error_text(&config->tree);
    const char *remedy = strstr(cause, "duplicate")
                             ? "remove one of them"
                             : "write name = \"value\"; and close every quote and bracket";
    return problem_set(problem, -EINVAL, "%s:%d: %s; %s", config->path,
                       config_error_line(&config->tree), cause, remedy);
}

int config_parse(const char *path, const char *bytes, size_t length, struct config **config,
                 struct problem *problem)
{
    g_autofree char *text = NULL;
    int error = config_text_prepare(path, bytes, length, &text, problem);
    if (error)
        return error;
    g_autoptr(config_file) parsed = g_new0(struct config, 1);
    parsed->path = g_strdup(path);
    config_init(&parsed->tree);
    if (!config_read_string(&parsed->tree, text))
        return refuse_syntax(parsed, problem);
    error = check_all(parsed, problem);
    if (!error)
        *config = g_steal_pointer(&parsed);
    return error;
}

int config_load(const char *path, struct config **config, struct problem *problem)
{
    /* One byte more than the limit shows that the file is too long. It may be a pipe. */
    size_t room = CONFIG_TEXT_MAX_BYTES + 1;
    g_autofree char *bytes = g_malloc(room);
    size_t length = 0;
    auto_fd fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    ssize_t got = fd < 0 ? -1 : 1;
    while (got > 0 && length < room) {
        got = read(fd, bytes + length, room - length);
        length += MAX(got, 0);
    }
    if (got < 0) {
        int error = errno;
        return problem_set(problem, -error,
                           "cannot read the config file %s: %s; name another with -o config=FILE",
                           path, strerror(error));
    }
    return config_parse(path, bytes, length, config, problem);
}

void config_free(struct config *config)
{
    if (!config)
        return;
    config_destroy(&config->tree);
    g_free(config->path);
    g_free(config);
}

int config_apply(const struct config *config, const char *name, struct settings *settings,
                 struct problem *problem)
{
    struct reader reader = {config, settings, problem};
    int error = read_group(&reader, top_of(config));
    const config_setting_t *mount = member(member(top_of(config), "mounts"), name);
    return error || !mount ? error : read_group(&reader, mount);
}

const char *config_nearest_mount(const struct config *config, const char *name)
{
    const config_setting_t *mounts = member(top_of(config), "mounts");
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    for (int i = 0; child(mounts, i); i++)
        g_ptr_array_add(names, config_setting_name(child(mounts, i)));
    g_ptr_array_add(names, NULL);
    return text_nearest(name, (const char *const *)names->pdata);
}
