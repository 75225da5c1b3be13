#include "cli/options/arguments.h"

#include "base/text.h"
#include "cli/options/config.h"
#include "cli/options/options.h"
#include "cli/options/paths.h"

#include <getopt.h>
#include <string.h>

#define USAGE "write landlordfs [user@]host:[dir] MOUNTPOINT, or see landlordfs --help"
#define OPERAND 1 /* what getopt_long() returns for one */
#define MOST_OPERANDS 2

const struct arguments_flag arguments_flags[] = {
    {'o', NULL, "OPTION,...", NULL,
     "Options, from the lists below or from ssh_config(5). May be repeated."},
    {'f', NULL, NULL, NULL, "Stay in the foreground, and log to standard error."},
    {'d', "debug", NULL, "debug", "The same as -o debug. Implies -f."},
    {'v', "verbose", NULL, "verbose", "The same as -o verbose."},
    {'p', NULL, "PORT", "port", "The same as -o port=PORT."},
    {'F', NULL, "SSH_CONFIG", "ssh_config", "The same as -o ssh_config=SSH_CONFIG."},
    {'C', NULL, NULL, "Compression=yes", "The same as -o Compression=yes."},
    {'r', NULL, NULL, "ro", "The same as -o ro."},
    {'1', NULL, NULL, "ssh_protocol=1", "The same as -o ssh_protocol=1."},
    {'s', NULL, NULL, NULL,
     "Needless: sshfs's single thread would let one miss hold up every hit."},
    {'n', NULL, NULL, NULL, "Needless: mount(8) passes it on when it keeps no mtab."},
    {'h', "help", NULL, NULL, "Print the flags and options."},
    {'V', "version", NULL, NULL, "Print the version."},
    {0},
};

struct command_line {
    enum arguments_wish wish;
    bool foreground;
    const char *operands[MOST_OPERANDS];
    unsigned operand_count;
    GPtrArray *options; /* each "name" or "name=value" */
    char *config;
};

char *arguments_flag_synopsis(const struct arguments_flag *flag)
{
    if (flag->long_name)
        return g_strdup_printf("-%c, --%s", flag->letter, flag->long_name);
    if (flag->value)
        return g_strdup_printf("-%c %s", flag->letter, flag->value);
    return g_strdup_printf("-%c", flag->letter);
}

/* As in libfuse, a backslash protects the next character, and \040 is a byte in octal. */
static const char *take_escape(const char *backslash, GString *option)
{
    const char *at = backslash + 1;
    if (*at >= '0' && *at <= '3' && strspn(at, "01234567") >= 3 && !g_str_has_prefix(at, "000")) {
        g_string_append_c(option, (char)((at[0] - '0') * 64 + (at[1] - '0') * 8 + at[2] - '0'));
        return at + 3;
    }
    g_string_append_c(option, *at);
    return at + 1;
}

/* Takes one option from a list with commas, and returns the rest. */
static const char *take_option(const char *list, GString *option)
{
    list += strspn(list, " \t");
    /* mount(8) quotes a value that has commas, such as an SELinux label. */
    const char *equals = list + strcspn(list, "=,");
    const char *closing = g_str_has_prefix(equals, "=\"") ? strchr(equals + 2, '"') : NULL;
    while (*list && (*list != ',' || (closing && list < closing))) {
        if (*list == '\\' && list[1])
            list = take_escape(list, option);
        else
            g_string_append_c(option, *list++);
    }
    return *list ? list + 1 : list;
}

static void add_options(struct command_line *line, const char *list)
{
    while (*list && line->options->len <= ARGUMENTS_MAX_OPTIONS) {
        g_autoptr(GString) option = g_string_new(NULL);
        list = take_option(list, option);
        if (g_ascii_strncasecmp(option->str, "config=", strlen("config=")) == 0) {
            g_free(line->config);
            line->config = g_strdup(option->str + strlen("config="));
        } else if (g_ascii_strcasecmp(option->str, "config") == 0) {
            g_free(line->config);
            line->config = g_strdup("");
        } else if (option->len > 0) {
            g_ptr_array_add(line->options, g_strdup(option->str));
        }
    }
}

static const struct arguments_flag *find_flag(int letter)
{
    const struct arguments_flag *flag = arguments_flags;
    while (flag->letter && flag->letter != letter)
        flag++;
    return flag->letter ? flag : NULL;
}

static void add_flag(struct command_line *line, const struct arguments_flag *flag,
                     const char *value)
{
    if (flag->option)
        g_ptr_array_add(line->options, g_strjoin("=", flag->option, value, NULL));
    else if (flag->letter == 'o' && value)
        add_options(line, value);
    else if (flag->letter == 'f')
        line->foreground = true;
    else if (flag->letter == 'h')
        line->wish = ARGUMENTS_HELP;
    else if (flag->letter == 'V')
        line->wish = ARGUMENTS_VERSION;
}

static int add_operand(struct command_line *line, const char *operand, struct problem *problem)
{
    if (line->operand_count == MOST_OPERANDS)
        return problem_set(problem, -EINVAL,
                           "'%.*s' is one operand too many; options go after -o, with commas and "
                           "no spaces between them",
                           (int)MIN(strcspn(operand, "="), 64), operand);
    line->operands[line->operand_count++] = operand;
    return 0;
}

static int refuse_long_flag(const char *argument, struct problem *problem)
{
    g_autofree char *name = g_strndup(argument + 2, strcspn(argument + 2, "="));
    const char *names[G_N_ELEMENTS(arguments_flags)] = {NULL};
    size_t count = 0;
    for (const struct arguments_flag *flag = arguments_flags; flag->letter; flag++) {
        if (flag->long_name)
            names[count++] = flag->long_name;
    }
    const char *flag = text_nearest(name, names);
    g_autofree char *option = option_nearest(name, NULL);
    if (!flag && !option)
        return problem_set(problem, -EINVAL, "unknown flag --%.64s; see landlordfs --help", name);
    return problem_set(problem, -EINVAL, "unknown flag --%.64s; did you mean %s%s?", name,
                       flag ? "--" : "-o ", flag ? flag : option);
}

static int refuse_flag(int result, const char *argument, struct problem *problem)
{
    const struct arguments_flag *flag = find_flag(optopt);
    if (result == ':' && flag)
        return problem_set(problem, -EINVAL, "-%c needs a value; write -%c %s", flag->letter,
                           flag->letter, flag->value);
    if ((flag || optopt == 0) && g_str_has_prefix(argument, "--"))
        return refuse_long_flag(argument, problem);
    return problem_set(problem, -EINVAL, "unknown flag -%c; see landlordfs --help", optopt);
}

static int take_apart(int argc, char **argv, struct command_line *line, struct problem *problem)
{
    struct option long_flags[G_N_ELEMENTS(arguments_flags)] = {{0}};
    size_t long_count = 0;
    g_autoptr(GString) letters = g_string_new("-:");
    for (const struct arguments_flag *flag = arguments_flags; flag->letter; flag++) {
        g_string_append_printf(letters, "%c%s", flag->letter, flag->value ? ":" : "");
        if (flag->long_name)
            long_flags[long_count++] = (struct option){flag->long_name, .val = flag->letter};
    }

    int error = 0;
    int result;
    optind = 0;
    while (!error && (result = getopt_long(argc, argv, letters->str, long_flags, NULL)) != -1) {
        const struct arguments_flag *flag = find_flag(result);
        if (result == OPERAND)
            error = add_operand(line, optarg, problem);
        else if (flag)
            add_flag(line, flag, flag->value ? optarg : NULL);
        else
            error = refuse_flag(result, argv[optind - 1], problem);
    }
    while (!error && optind < argc)
        error = add_operand(line, argv[optind++], problem);
    if (!error && line->options->len > ARGUMENTS_MAX_OPTIONS)
        return problem_set(problem, -EINVAL, "too many options; the limit is %d",
                           ARGUMENTS_MAX_OPTIONS);
    return error;
}

static int apply_options(const GPtrArray *options, struct settings *settings,
                         struct problem *problem)
{
    g_autofree char *previous = NULL;
    for (unsigned i = 0; i < options->len; i++) {
        /* ssh also takes "Name value" and "Name = value". */
        const char *option = options->pdata[i];
        g_autofree char *name = g_strndup(option, strcspn(option, "= \t"));
        const char *value = option + strlen(name);
        value += strspn(value, " \t");
        if (*value == '=')
            value += 1 + strspn(value + 1, " \t");
        else if (!*value)
            value = NULL;

        g_autofree char *nearest = NULL;
        bool is_known = option_find(name) || ssh_is_option(name);
        if (!is_known && !value && previous && ssh_is_option(previous) &&
            !(nearest = option_nearest(name, NULL)))
            return problem_set(problem, -EINVAL,
                               "unknown option '%.64s'; if it belongs to %s, write the comma "
                               "before it as a backslash and a comma",
                               name, previous);
        int error = option_apply(settings, name, value, problem);
        if (error)
            return error;
        g_free(previous);
        previous = g_steal_pointer(&name);
    }
    return 0;
}

/* `config` stays NULL if none was named and the usual file is not there. */
static int load_config(const char *named, struct config **config, struct problem *problem)
{
    g_autofree char *path = NULL;
    if (named && !*named)
        return problem_set(problem, -EINVAL, "config needs a value; write config=FILE");
    if (named) {
        int error = paths_expand(named, NULL, &path, problem);
        return error ? error : config_load(path, config, problem);
    }
    g_autofree char *folder = paths_own_folder("XDG_CONFIG_HOME", ".config");
    if (!folder)
        return 0;
    path = g_build_filename(folder, "config", NULL);
    int error = config_load(path, config, problem);
    return error == -ENOENT || error == -ENOTDIR ? 0 : error;
}

static int apply_operands(const struct command_line *line, const struct config *config,
                          struct settings *settings, struct problem *problem)
{
    const char *first = line->operands[0];
    if (!settings->remote) {
        const char *nearest =
            config && !strpbrk(first, ":/") ? config_nearest_mount(config, first) : NULL;
        if (nearest)
            return problem_set(problem, -EINVAL,
                               "the config file has no mount '%.64s'; did you mean '%s'?", first,
                               nearest);
        if (line->operand_count == 1 && !strpbrk(first, ":/"))
            return problem_set(problem, -EINVAL,
                               "no config file names a mount '%.64s'; add it there, or " USAGE,
                               first);
        int error = settings_set_remote(settings, first, problem);
        if (error)
            return error;
    }
    if (line->operand_count == MOST_OPERANDS)
        return settings_set_mountpoint(settings, line->operands[1], problem);
    if (!settings->mount.mountpoint)
        return problem_set(problem, -EINVAL,
                           "no mount point is given; write landlordfs %.200s MOUNTPOINT", first);
    return 0;
}

static int apply_all(const struct command_line *line, struct settings *settings,
                     struct problem *problem)
{
    if (line->operand_count == 0)
        return problem_set(problem, -EINVAL, "nothing to mount is given; " USAGE);
    g_autoptr(config_file) config = NULL;
    int error = load_config(line->config, &config, problem);
    if (!error && config)
        error = config_apply(config, line->operands[0], settings, problem);
    settings_begin_layer(settings, NULL);
    if (!error)
        error = apply_options(line->options, settings, problem);
    if (!error)
        error = apply_operands(line, config, settings, problem);
    settings->foreground |= line->foreground;
    return error ? error : settings_finish(settings, problem);
}

int arguments_read(int argc, char **argv, struct settings *settings, struct problem *problem)
{
    g_autoptr(GPtrArray) options = g_ptr_array_new_with_free_func(g_free);
    struct command_line line = {.wish = ARGUMENTS_MOUNT, .options = options};
    int error = take_apart(argc, argv, &line, problem);
    if (!error && line.wish == ARGUMENTS_MOUNT)
        error = apply_all(&line, settings, problem);
    g_free(line.config);
    return error ? error : (int)line.wish;
}
