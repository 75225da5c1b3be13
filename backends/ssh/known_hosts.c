#include "backends/ssh/known_hosts.h"

#include "backends/ssh/blob.h"
#include "backends/ssh/child.h"
#include "backends/ssh/failure.h"
#include "base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define KEYGEN_NOT_FOUND 1

struct known_hosts {
    const struct target *target;
    GPtrArray *trusted; /* of GBytes */
    GPtrArray *revoked;
    char *file;         /* the first with a trusted key */
    bool has_authority; /* a line says that the host's key may be a certificate */
    bool is_portless;   /* the lines are those of the bare name, and may be another server's */
};

static void add_line(struct known_hosts *known, const char *line, const char *file)
{
    g_autofree char *copy = g_strdup(line);
    char *rest = NULL;
    const char *marker = strtok_r(copy, " \t\r", &rest);
    if (!marker || *marker == '#')
        return;
    if (*marker == '@')
        strtok_r(NULL, " \t\r", &rest); /* the names, which otherwise came first */
    const char *type = strtok_r(NULL, " \t\r", &rest);
    const char *encoded = strtok_r(NULL, " \t\r", &rest);
    if (!type || !encoded)
        return;
    g_autoptr(GBytes) key = blob_decode(encoded);
    struct blob fields = blob_of(key);
    if (!blob_equals(blob_take_string(&fields), type))
        return;
    if (strcmp(marker, "@revoked") == 0) {
        g_ptr_array_add(known->revoked, g_steal_pointer(&key));
    } else if (*marker == '@') {
        known->has_authority = true;
    } else {
        g_ptr_array_add(known->trusted, g_steal_pointer(&key));
        if (!known->file)
            known->file = g_strdup(file);
    }
}

static int search_file(struct known_hosts *known, const char *name, const char *file,
                       const struct patience *patience, struct problem *reason)
{
    if (strcmp(file, "/dev/null") == 0 || faccessat(known->target->directory, file, R_OK, 0) < 0)
        return 0;
    const char *argv[] = {"ssh-keygen", "-F", name, "-f", file, NULL};
    g_autoptr(GString) output = g_string_new(NULL);
    g_autoptr(GString) errors = g_string_new(NULL);
    int status =
        child_run((char *const *)argv, known->target->directory, patience, output, errors, NULL);
    if (status < 0 || status > KEYGEN_NOT_FOUND)
        return problem_set(reason, -ENOTSUP, "ssh-keygen cannot search %s", file);
    g_auto(GStrv) lines = g_strsplit(output->str, "\n", -1);
    for (char **line = lines; *line; line++)
        add_line(known, *line, file);
    return 0;
}

static int search(struct known_hosts *known, const char *name, const struct patience *patience,
                  struct problem *reason)
{
    static const char *const keywords[] = {"userknownhostsfile", "globalknownhostsfile"};
    for (size_t i = 0; i < G_N_ELEMENTS(keywords); i++) {
        if (target_is(known->target, keywords[i], "none"))
            continue;
        g_auto(GStrv) files = g_strsplit(target_get(known->target, keywords[i]), " ", -1);
        for (char **file = files; *file; file++) {
            /* `ssh -G` joins the paths with spaces, and does not quote one that has a space. */
            if (**file == '~' || (file != files && **file != '/'))
                return problem_set(reason, -ENOTSUP, "only ssh can tell the files of %s",
                                   keywords[i]);
            int error = search_file(known, name, *file, patience, reason);
            if (error)
                return error;
        }
    }
    return 0;
}

static int search_names(struct known_hosts *known, const struct patience *patience,
                        struct problem *reason)
{
    const struct target *target = known->target;
    const char *alias = target_get(target, "hostkeyalias");
    const char *host = target_get(target, "hostname");
    if (*alias || target_is(target, "port", "22"))
        return search(known, *alias ? alias : host, patience, reason);
    g_autofree char *with_port = g_strdup_printf("[%s]:%s", host, target_get(target, "port"));
    int error = search(known, with_port, patience, reason);
    if (error || known->trusted->len)
        return error;
    known->is_portless = true;
    return search(known, host, patience, reason);
}

int known_hosts_load(const struct target *target, const struct patience *patience,
                     struct known_hosts **known, struct problem *reason)
{
    struct known_hosts *made = g_new(struct known_hosts, 1);
    *made = (struct known_hosts){
        .target = target,
        .trusted = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
        .revoked = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref),
    };
    int error = search_names(made, patience, reason);
    if (!error && made->has_authority)
        error = problem_set(reason, -ENOTSUP, "its host key may be a certificate");
    if (error)
        known_hosts_free(made);
    else
        *known = made;
    return error;
}

void known_hosts_free(struct known_hosts *known)
{
    if (!known)
        return;
    g_ptr_array_unref(known->trusted);
    g_ptr_array_unref(known->revoked);
    g_free(known->file);
    g_free(known);
}

static bool checks_nothing(const struct target *target)
{
    return target_is(target, "stricthostkeychecking", "false");
}

/* The user has told ssh to take a new key, and to record it nowhere. */
static bool takes_any_new_key(const struct target *target)
{
    return (checks_nothing(target) || target_is(target, "stricthostkeychecking", "accept-new")) &&
           target_is(target, "userknownhostsfile", "/dev/null");
}

bool known_hosts_is_first_visit(const struct known_hosts *known)
{
    return !known->trusted->len && !takes_any_new_key(known->target);
}

bool known_hosts_wants(const struct known_hosts *known, const char *type)
{
    for (unsigned i = 0; i < known->trusted->len; i++) {
        if (g_strcmp0(blob_key_type(blob_of(known->trusted->pdata[i])), type) == 0)
            return true;
    }
    return !known->trusted->len;
}

static bool has(GPtrArray *keys, GBytes *key)
{
    return g_ptr_array_find_with_equal_func(keys, key, g_bytes_equal, NULL);
}

int known_hosts_check(const struct known_hosts *known, GBytes *key, struct problem *problem)
{
    const struct target *target = known->target;
    bool is_revoked = has(known->revoked, key);
    if (!is_revoked && has(known->trusted, key))
        return 0;
    if (!is_revoked && (known->is_portless || !known->trusted->len))
        return takes_any_new_key(target) ? 0 : -ENOKEY;
    if (checks_nothing(target)) {
        log_warning("the host key of %s %s; going on, since StrictHostKeyChecking is off",
                    target->host, is_revoked ? "is revoked" : "has changed");
        return 0;
    }
    if (is_revoked)
        return failure_explain(FAILURE_KEY_REVOKED, target, "", problem);
    g_autofree char *detail = g_strconcat("the old one is in ", known->file, NULL);
    return failure_explain(FAILURE_KEY_CHANGED, target, detail, problem);
}
