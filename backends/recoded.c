#include "backends/recoded.h"

#include "base/log.h"

#include <limits.h>
#include <string.h>

struct recoded {
    struct backend backend;
    struct backend *inner;
    char *server_set, *shown_set;
};

/* A reply on its way back up. */
struct detour {
    const struct recoded *recoded;
    struct backend_done done;
    int error;
};

/* Stands for every file whose name could not be converted. */
static char no_file;
#define NO_FILE ((struct backend_file *)&no_file)

static struct recoded *recoded_of(struct backend *backend)
{
    return (struct recoded *)backend;
}

static struct backend *inner_of(struct backend *backend)
{
    return recoded_of(backend)->inner;
}

static bool is_special(const char *name)
{
    return !*name || !strcmp(name, ".") || !strcmp(name, "..");
}

/* NULL unless the result is one ordinary name too. */
static char *convert_name(const char *name, const char *to, const char *from)
{
    if (is_special(name))
        return g_strdup(name);
    size_t length = 0;
    g_autofree char *converted = g_convert(name, -1, to, from, NULL, &length, NULL);
    if (!converted || strlen(converted) != length || strchr(converted, '/') ||
        is_special(converted))
        return NULL;
    return g_steal_pointer(&converted);
}

static char *convert_path(const char *path, const char *to, const char *from)
{
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    for (char **name = names; *name; name++) {
        char *converted = convert_name(*name, to, from);
        if (!converted)
            return NULL;
        g_free(*name);
        *name = converted;
    }
    return g_strjoinv("/", names);
}

static char *for_server(struct backend *backend, const char *path)
{
    return convert_path(path, recoded_of(backend)->server_set, recoded_of(backend)->shown_set);
}

static struct backend_done by_way_of(void (*call)(void *context, const struct backend_reply *reply),
                                     struct backend *backend, int error, struct backend_done done)
{
    struct detour *detour = g_new(struct detour, 1);
    *detour = (struct detour){recoded_of(backend), done, error};
    return (struct backend_done){call, detour};
}

static void pass_up(const struct detour *detour, const struct backend_reply *reply)
{
    if (detour->done.call)
        detour->done.call(detour->done.context, reply);
}

static void refused(void *context, const struct backend_reply *reply)
{
    g_autofree struct detour *detour = context;
    pass_up(detour, &(struct backend_reply){
                        .error = detour->error,
                        .sent_at = reply->sent_at,
                        .answered_at = reply->answered_at,
                    });
}

/* `done` must come from a backend's thread, so the refusal rides on a harmless question. */
static void refuse(struct backend *backend, int error, struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    inner->ops->lstat(inner, "", by_way_of(refused, backend, error, done));
}

static void listed(void *context, const struct backend_reply *reply)
{
    g_autofree struct detour *detour = context;
    const struct recoded *recoded = detour->recoded;
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    g_autofree struct backend_entry *entries = g_new(struct backend_entry, reply->entry_count);
    const char *left_out = NULL;
    for (size_t i = 0; i < reply->entry_count; i++) {
        const struct backend_entry *entry = &reply->entries[i];
        g_autofree char *name = convert_name(entry->name, recoded->shown_set, recoded->server_set);
        if (!name || strlen(name) > NAME_MAX) {
            left_out = entry->name;
            continue;
        }
        entries[names->len] = (struct backend_entry){name, entry->attr};
        g_ptr_array_add(names, g_steal_pointer(&name));
    }
    if (left_out)
        log_warning("%zu names of a folder, such as '%s', cannot be shown in %s; check from_code",
                    reply->entry_count - names->len, left_out, recoded->shown_set);
    struct backend_reply shown = *reply;
    shown.entries = entries;
    shown.entry_count = names->len;
    pass_up(detour, &shown);
}

static void link_read(void *context, const struct backend_reply *reply)
{
    g_autofree struct detour *detour = context;
    struct backend_reply shown = *reply;
    g_autofree char *target = NULL;
    if (!reply->error) {
        target =
            convert_path(reply->target, detour->recoded->shown_set, detour->recoded->server_set);
        shown.error = target && strlen(target) < PATH_MAX ? 0 : -EILSEQ;
        shown.target = shown.error ? NULL : target;
    }
    pass_up(detour, &shown);
}

/* Calls the inner `operation` if `converted`, and otherwise ends `done` with `error`. */
#define FORWARD(converted, error, operation, ...)                                                  \
    ((converted) ? inner_of(backend)->ops->operation(inner_of(backend), __VA_ARGS__)               \
                 : refuse(backend, error, done))

static void recoded_lstat(struct backend *backend, const char *path, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, lstat, there, done);
}

static void recoded_stat(struct backend *backend, const char *path, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, stat, there, done);
}

static void recoded_list(struct backend *backend, const char *path, enum backend_lane lane,
                         struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, list, there, lane, by_way_of(listed, backend, 0, done));
}

static void recoded_readlink(struct backend *backend, const char *path, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, readlink, there, by_way_of(link_read, backend, 0, done));
}

static void recoded_statfs(struct backend *backend, const char *path, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, statfs, there, done);
}

static void recoded_mkdir(struct backend *backend, const char *path, uint32_t mode,
                          struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -EILSEQ, mkdir, there, mode, done);
}

static void recoded_symlink(struct backend *backend, const char *target, const char *path,
                            struct backend_done done)
{
    g_autofree char *target_there = for_server(backend, target);
    g_autofree char *there = for_server(backend, path);
    FORWARD(target_there && there, -EILSEQ, symlink, target_there, there, done);
}

static void recoded_link(struct backend *backend, const char *existing, const char *path,
                         struct backend_done done)
{
    g_autofree char *existing_there = for_server(backend, existing);
    g_autofree char *there = for_server(backend, path);
    FORWARD(existing_there && there, -EILSEQ, link, existing_there, there, done);
}

static void recoded_setstat(struct backend *backend, const char *path,
                            const struct backend_attr *attr, bool is_link, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, setstat, there, attr, is_link, done);
}

static void recoded_unlink(struct backend *backend, const char *path, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, unlink, there, done);
}

static void recoded_rmdir(struct backend *backend, const char *path, struct backend_done done)
{
    g_autofree char *there = for_server(backend, path);
    FORWARD(there, -ENOENT, rmdir, there, done);
}

static void recoded_rename(struct backend *backend, const char *from, const char *to, bool replace,
                           struct backend_done done)
{
    g_autofree char *from_there = for_server(backend, from);
    g_autofree char *to_there = for_server(backend, to);
    FORWARD(from_there && to_there, -EILSEQ, rename, from_there, to_there, replace, done);
}

static struct backend_file *recoded_open(struct backend *backend, const char *path, int flags,
                                         uint32_t mode, enum backend_lane lane,
                                         struct backend_done done)
{
    struct backend *inner = inner_of(backend);
    g_autofree char *there = for_server(backend, path);
    if (there)
        return inner->ops->open(inner, there, flags, mode, lane, done);
    refuse(backend, -EILSEQ, done);
    return NO_FILE;
}

static void recoded_read(struct backend *backend, struct backend_file *file, uint64_t offset,
                         void *buffer, size_t length, struct backend_done done)
{
    FORWARD(file != NO_FILE, -EILSEQ, read, file, offset, buffer, length, done);
}

static void recoded_write(struct backend *backend, struct backend_file *file, uint64_t offset,
                          const void *data, size_t length, struct backend_done done)
{
    FORWARD(file != NO_FILE, -EILSEQ, write, file, offset, data, length, done);
}

static void recoded_fstat(struct backend *backend, struct backend_file *file,
                          struct backend_done done)
{
    FORWARD(file != NO_FILE, -EILSEQ, fstat, file, done);
}

static void recoded_fsetstat(struct backend *backend, struct backend_file *file,
                             const struct backend_attr *attr, struct backend_done done)
{
    FORWARD(file != NO_FILE, -EILSEQ, fsetstat, file, attr, done);
}

static void recoded_fsync(struct backend *backend, struct backend_file *file,
                          struct backend_done done)
{
    FORWARD(file != NO_FILE, -EILSEQ, fsync, file, done);
}

static void recoded_copy(struct backend *backend, struct backend_file *from, uint64_t from_offset,
                         struct backend_file *to, uint64_t to_offset, uint64_t length,
                         struct backend_done done)
{
    FORWARD(from != NO_FILE && to != NO_FILE, -EILSEQ, copy, from, from_offset, to, to_offset,
            length, done);
}

static void recoded_close(struct backend *backend, struct backend_file *file,
                          struct backend_done done)
{
    FORWARD(file != NO_FILE, -EILSEQ, close, file, done);
}

static void recoded_find_account(struct backend *backend, bool may_write)
{
    inner_of(backend)->ops->find_account(inner_of(backend), may_write);
}

static int recoded_start(struct backend *backend, struct problem *problem)
{
    return inner_of(backend)->ops->start(inner_of(backend), problem);
}

static void recoded_stop(struct backend *backend)
{
    inner_of(backend)->ops->stop(inner_of(backend));
}

static void recoded_get_state(struct backend *backend, struct backend_state *state)
{
    inner_of(backend)->ops->get_state(inner_of(backend), state);
}

static void recoded_free(struct backend *backend)
{
    struct recoded *recoded = recoded_of(backend);
    recoded->inner->ops->free(recoded->inner);
    g_free(recoded->server_set);
    g_free(recoded->shown_set);
    g_free(recoded);
}

static const struct backend_ops recoded_ops = {
    .find_account = recoded_find_account,
    .start = recoded_start,
    .stop = recoded_stop,
    .free = recoded_free,
    .get_state = recoded_get_state,
    .lstat = recoded_lstat,
    .stat = recoded_stat,
    .list = recoded_list,
    .readlink = recoded_readlink,
    .statfs = recoded_statfs,
    .mkdir = recoded_mkdir,
    .symlink = recoded_symlink,
    .link = recoded_link,
    .setstat = recoded_setstat,
    .unlink = recoded_unlink,
    .rmdir = recoded_rmdir,
    .rename = recoded_rename,
    .open = recoded_open,
    .read = recoded_read,
    .write = recoded_write,
    .fstat = recoded_fstat,
    .fsetstat = recoded_fsetstat,
    .fsync = recoded_fsync,
    .copy = recoded_copy,
    .close = recoded_close,
};

static int check_set(const char *set, struct problem *problem)
{
    const char *sample = "Az09./";
    g_autofree char *converted = g_convert(sample, -1, set, "UTF-8", NULL, NULL, NULL);
    if (!converted)
        return problem_set(problem, -EINVAL, "unknown character set '%.64s'; iconv -l lists them",
                           set);
    /* iconv's //TRANSLIT and //IGNORE would give two files one name. */
    if (strcmp(converted, sample) != 0 || strchr(set, '/'))
        return problem_set(
            problem, -EINVAL,
            "file names cannot be in '%.64s'; use a plain set that agrees with ASCII", set);
    return 0;
}

int recoded_backend_new(const char *server_set, const char *shown_set, struct backend *inner,
                        struct backend **backend, struct problem *problem)
{
    server_set = server_set ? server_set : "UTF-8";
    shown_set = shown_set ? shown_set : "UTF-8";
    if (g_ascii_strcasecmp(server_set, shown_set) == 0) {
        *backend = inner;
        return 0;
    }
    if (check_set(server_set, problem) != 0 || check_set(shown_set, problem) != 0) {
        inner->ops->free(inner);
        return -EINVAL;
    }
    struct recoded *recoded = g_new(struct recoded, 1);
    *recoded = (struct recoded){{&recoded_ops}, inner, g_strdup(server_set), g_strdup(shown_set)};
    *backend = &recoded->backend;
    return 0;
}
