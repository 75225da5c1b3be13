#include "backends/mapped_ids.h"

#include "base/io.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <pwd.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* A passwd file of some hundred thousand accounts. */
#define MAX_FILE_BYTES (16U << 20)

struct id_table {
    GHashTable *to_local, *to_remote;
};

void id_table_free(struct id_table *table)
{
    if (!table)
        return;
    g_hash_table_unref(table->to_local);
    g_hash_table_unref(table->to_remote);
    g_free(table);
}

static bool translate(GHashTable *ids, uint32_t *id)
{
    const uint32_t *found = g_hash_table_lookup(ids, id);
    if (found)
        *id = *found;
    return found != NULL;
}

bool id_table_to_local(const struct id_table *table, uint32_t *id)
{
    return translate(table->to_local, id);
}

bool id_table_to_remote(const struct id_table *table, uint32_t *id)
{
    return translate(table->to_remote, id);
}

static void add_pair(GHashTable *ids, uint32_t from, uint32_t to)
{
    g_hash_table_insert(ids, g_memdup2(&from, sizeof from), g_memdup2(&to, sizeof to));
}

static bool find_local(enum id_kind kind, const char *name, uint32_t *id)
{
    const struct passwd *user = kind == ID_USERS ? getpwnam(name) : NULL;
    const struct group *group = kind == ID_GROUPS ? getgrnam(name) : NULL;
    if (user || group)
        *id = user ? user->pw_uid : group->gr_gid;
    return user || group;
}

/* Returns what is wrong with the line, or NULL. */
static const char *add_line(struct id_table *table, enum id_kind kind, bool skips_strangers,
                            char *line)
{
    line[strcspn(line, "#")] = '\0';
    if (!*g_strstrip(line))
        return NULL;
    g_auto(GStrv) fields = g_strsplit(line, ":", 4);
    unsigned count = g_strv_length(fields);
    guint64 remote;
    if (count < 2 || !g_ascii_string_to_unsigned(g_strstrip(fields[count == 2 ? 1 : 2]), 10, 0,
                                                 UINT32_MAX, &remote, NULL))
        return "write a local name, a colon and the remote id, as in alice:1000";
    uint32_t local;
    if (!find_local(kind, g_strstrip(fields[0]), &local))
        return skips_strangers ? NULL
                               : "this machine has no such name; correct it, or add nomap=ignore";
    add_pair(table->to_local, (uint32_t)remote, local);
    add_pair(table->to_remote, local, (uint32_t)remote);
    return NULL;
}

static int read_text(const char *path, char **text, struct problem *problem)
{
    auto_fd fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) < 0)
        return problem_set(problem, -errno, "cannot read %s: %s; check uidfile= and gidfile=", path,
                           strerror(errno));
    if (!S_ISREG(status.st_mode) || status.st_size > MAX_FILE_BYTES)
        return problem_set(problem, -EINVAL,
                           "%s is not a file of at most 16 MiB; check uidfile= and gidfile=", path);
    /* Whoever can write the file decides who owns what in the mount. */
    if ((status.st_uid != getuid() && status.st_uid != 0) || (status.st_mode & (S_IWGRP | S_IWOTH)))
        return problem_set(problem, -EPERM,
                           "others can change %s; make it yours, and run chmod go-w on it", path);
    g_autofree char *bytes = g_malloc0((size_t)status.st_size + 1);
    int error = io_read_at(fd, bytes, (size_t)status.st_size, 0);
    if (error)
        return problem_set(problem, error, "cannot read %s: %s", path, strerror(-error));
    *text = g_steal_pointer(&bytes);
    return 0;
}

int id_table_read(const char *path, enum id_kind kind, bool skips_strangers,
                  struct id_table **table, struct problem *problem)
{
    g_autofree char *text = NULL;
    int error = read_text(path, &text, problem);
    if (error)
        return error;
    struct id_table *ids = g_new(struct id_table, 1);
    ids->to_local = g_hash_table_new_full(g_int_hash, g_int_equal, g_free, g_free);
    ids->to_remote = g_hash_table_new_full(g_int_hash, g_int_equal, g_free, g_free);
    char *rest = text;
    for (unsigned number = 1; rest; number++) {
        const char *fault = add_line(ids, kind, skips_strangers, strsep(&rest, "\n"));
        if (fault) {
            id_table_free(ids);
            return problem_set(problem, -EINVAL, "%s:%u: %s", path, number, fault);
        }
    }
    *table = ids;
    return 0;
}
