#include "backends/ssh/target.h"

#include "backends/ssh/child.h"
#include "base/io.h"

#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

#define LONGEST_NAME 1024

/* `ssh -G` takes milliseconds, unless the configuration runs commands or asks DNS. */
#define RESOLVE_SECONDS 30.0

/* ssh pastes these names into the shell commands of ProxyCommand and `Match exec`. */
#define NOT_IN_USER "'`\";&<>|(){}"
#define NOT_IN_HOST NOT_IN_USER "$\\, "

static bool is_plain(const char *text, const char *forbidden)
{
    for (const char *at = text; *at; at++) {
        if (g_ascii_iscntrl(*at) || strchr(forbidden, *at))
            return false;
    }
    return true;
}

static bool is_name(const char *name, const char *forbidden)
{
    return *name && *name != '-' && strlen(name) <= LONGEST_NAME && is_plain(name, forbidden);
}

int target_check(const struct ssh_settings *settings, struct problem *problem)
{
    if (!is_name(settings->host, NOT_IN_HOST))
        return problem_set(problem, -EINVAL,
                           "'%.100s' is not a host name; give the remote as [user@]host:[dir]",
                           settings->host);
    if (settings->user && (!is_name(settings->user, NOT_IN_USER) || strstr(settings->user, " -")))
        return problem_set(problem, -EINVAL,
                           "'%.100s' is not a user name; give the remote as [user@]host:[dir]",
                           settings->user);
    if (settings->sftp_server && !is_name(settings->sftp_server, ""))
        return problem_set(problem, -EINVAL,
                           "sftp_server= is no subsystem or command; give a name or a path");
    for (const char *const *option = settings->options; option && *option; option++) {
        g_autofree char *name = g_strndup(*option, strcspn(*option, "="));
        if (!ssh_is_option(name) || !strchr(*option, '=') || !is_plain(*option, ""))
            return problem_set(problem, -EINVAL,
                               "ssh cannot take the option '%.100s'; give one from ssh_config(5) "
                               "as Name=value, on one line",
                               name);
    }
    return 0;
}

static GStrv arguments_of(const struct ssh_settings *settings)
{
    g_autoptr(GStrvBuilder) words = g_strv_builder_new();
    if (settings->config)
        g_strv_builder_add_many(words, "-F", settings->config, NULL);
    if (settings->user)
        g_strv_builder_add_many(words, "-l", settings->user, NULL);
    if (settings->port) {
        g_autofree char *port = g_strdup_printf("%u", settings->port);
        g_strv_builder_add_many(words, "-p", port, NULL);
    }
    if (settings->compression)
        g_strv_builder_add(words, "-C");
    for (const char *const *option = settings->options; option && *option; option++) {
        g_autofree char *word = g_strconcat("-o", *option, NULL);
        g_strv_builder_add(words, word);
    }
    return g_strv_builder_end(words);
}

GStrv target_command_line(const struct target *target, const char *const *overrides)
{
    g_autoptr(GStrvBuilder) words = g_strv_builder_new();
    g_strv_builder_addv(words, (const char **)target->command);
    /* What a host's entry sets up for a shell has no place in a mount. */
    g_strv_builder_add_many(words, "-x", "-a", "-T", "-oClearAllForwardings=yes",
                            "-oPermitLocalCommand=no", "-oRemoteCommand=none", NULL);
    g_strv_builder_addv(words, (const char **)overrides);
    g_strv_builder_addv(words, (const char **)target->arguments);
    /* A master would take the user's other sessions down with it at the unmount. */
    g_strv_builder_add(words, "-oControlMaster=no");
    if (target->is_subsystem)
        g_strv_builder_add(words, "-s");
    g_strv_builder_add_many(words, "--", target->host, target->server, NULL);
    return g_strv_builder_end(words);
}

static void add_value(struct target *target, const char *keyword, const char *value)
{
    GPtrArray *values = g_hash_table_lookup(target->resolved, keyword);
    if (!values) {
        values = g_ptr_array_new_with_free_func(g_free);
        g_hash_table_insert(target->resolved, g_strdup(keyword), values);
    }
    g_ptr_array_add(values, g_strdup(value));
}

static int resolve(struct target *target, struct problem *problem)
{
    g_auto(GStrv) argv = target_command_line(target, (const char *[]){"-G", NULL});
    g_autoptr(GString) output = g_string_new(NULL);
    g_autoptr(GString) errors = g_string_new(NULL);
    struct patience patience = patience_begin(RESOLVE_SECONDS, -1);
    int status = child_run(argv, target->directory, &patience, output, errors, problem);
    if (status < 0)
        return status;
    if (status > 0)
        return problem_set(problem, -EINVAL,
                           "ssh refuses its settings: %.*s; correct the option or ssh's "
                           "configuration",
                           (int)strcspn(errors->str, "\r\n"), errors->str);
    g_auto(GStrv) lines = g_strsplit(output->str, "\n", -1);
    for (char **line = lines; *line; line++) {
        char *space = strchr(*line, ' ');
        if (space) {
            *space = '\0';
            add_value(target, *line, space + 1);
        }
    }
    return 0;
}

static bool has_relative_path(const char *paths)
{
    g_auto(GStrv) words = g_strsplit(paths, " ", -1);
    for (char **word = words; *word; word++) {
        if (!strchr("/~", **word) && strcmp(*word, "none") != 0)
            return true;
    }
    return false;
}

/* Holding a directory keeps its disk from being unmounted, so it is held only for a reason. */
static bool needs_directory(const struct target *target, const struct ssh_settings *settings)
{
    static const char *const keywords[] = {
        "certificatefile",      "controlpath",     "identityagent",      "identityfile",
        "globalknownhostsfile", "pkcs11provider",  "proxycommand",       "proxyjump",
        "knownhostscommand",    "revokedhostkeys", "userknownhostsfile",
    };
    if (settings->ssh_command || (settings->config && has_relative_path(settings->config)))
        return true;
    for (size_t i = 0; i < G_N_ELEMENTS(keywords); i++) {
        const char *value = NULL;
        for (unsigned n = 0; (value = target_get_nth(target, keywords[i], n)); n++) {
            if (has_relative_path(value))
                return true;
        }
    }
    return false;
}

int target_new(const struct ssh_settings *settings, struct target **target, struct problem *problem)
{
    GStrv command = NULL;
    if (!g_shell_parse_argv(settings->ssh_command ? settings->ssh_command : "ssh", NULL, &command,
                            NULL))
        return problem_set(problem, -EINVAL,
                           "ssh_command= is empty or has an open quote; write it as for a shell");
    g_autofree char *program = g_path_get_basename(command[0]);
    const char *server = settings->sftp_server ? settings->sftp_server : "sftp";
    struct target *made = g_new(struct target, 1);
    *made = (struct target){
        .host = g_strdup(settings->host),
        .server = g_strdup(server),
        .is_subsystem = !strchr(server, '/'),
        .command = command,
        .arguments = arguments_of(settings),
        .is_wrapped = strcmp(program, "ssh") != 0,
        .directory = open(".", O_PATH | O_DIRECTORY | O_CLOEXEC),
        .resolved = g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
                                          (GDestroyNotify)g_ptr_array_unref),
    };
    int error = made->is_wrapped ? 0 : resolve(made, problem);
    if (error) {
        target_free(made);
        return error;
    }
    if (!needs_directory(made, settings))
        io_close(&made->directory);
    *target = made;
    return 0;
}

void target_free(struct target *target)
{
    if (!target)
        return;
    g_free(target->host);
    g_free(target->server);
    g_strfreev(target->command);
    g_strfreev(target->arguments);
    io_close(&target->directory);
    g_hash_table_unref(target->resolved);
    g_free(target);
}

const char *target_get_nth(const struct target *target, const char *keyword, unsigned index)
{
    const GPtrArray *values = g_hash_table_lookup(target->resolved, keyword);
    return values && index < values->len ? values->pdata[index] : NULL;
}

const char *target_get(const struct target *target, const char *keyword)
{
    const char *value = target_get_nth(target, keyword, 0);
    return value ? value : "";
}

bool target_is(const struct target *target, const char *keyword, const char *value)
{
    return strcmp(target_get(target, keyword), value) == 0;
}

bool target_lists(const struct target *target, const char *keyword, const char *item)
{
    g_auto(GStrv) items = g_strsplit(target_get(target, keyword), ",", -1);
    return g_strv_contains((const char *const *)items, item);
}

static const char *token_value(const struct target *target, const struct passwd *account,
                               char token)
{
    switch (token) {
    case '%':
        return "%";
    case 'd':
        return account->pw_dir;
    case 'u':
        return account->pw_name;
    case 'h':
        return target_get(target, "hostname");
    case 'n':
        return target->host;
    case 'p':
        return target_get(target, "port");
    case 'r':
        return target_get(target, "user");
    default:
        return NULL;
    }
}

char *target_expand(const struct target *target, const char *path)
{
    /* Like ssh, this goes by the account's home and not by $HOME. */
    char storage[16384];
    struct passwd entry;
    struct passwd *account = NULL;
    getpwuid_r(getuid(), &entry, storage, sizeof storage, &account);
    if (!account || strstr(path, "${") || (path[0] == '~' && path[1] != '/'))
        return NULL;
    g_autoptr(GString) expanded = g_string_new(path[0] == '~' ? account->pw_dir : "");
    for (const char *at = path + (path[0] == '~'); *at; at++) {
        if (*at != '%') {
            g_string_append_c(expanded, *at);
            continue;
        }
        const char *value = token_value(target, account, *++at);
        if (!value)
            return NULL;
        g_string_append(expanded, value);
    }
    return g_strdup(expanded->str);
}
