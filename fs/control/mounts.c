#include "fs/control/mounts.h"

#include <errno.h>
#include <limits.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#define TABLE "/proc/self/mountinfo"
#define OUR_TYPE "fuse.landlordfs"
#define OWNER_OPTION "user_id="

/* As in the kernel. */
#define MOST_LINKS 40

/* The fields of a line, before and after its " - ". */
enum {
    FIELD_ID,
    FIELD_PARENT,
    FIELD_DEVICE,
    FIELD_ROOT,
    FIELD_POINT,
    FIELDS_BEFORE
};
enum {
    FIELD_TYPE,
    FIELD_SOURCE,
    FIELD_OPTIONS,
    FIELDS_AFTER
};

struct entry {
    struct mounted mounted;
    uint64_t id, parent;
};

static void entry_free(void *pointer)
{
    struct entry *entry = pointer;
    g_free(entry->mounted.point);
    g_free(entry->mounted.source);
    g_free(entry->mounted.root);
    g_free(entry->mounted.device);
    g_free(entry);
}

static struct entry *parse_line(const char *line)
{
    const char *dash = strstr(line, " - ");
    if (!dash)
        return NULL;
    g_auto(GStrv) before = g_strsplit(line, " ", FIELDS_BEFORE + 1);
    g_auto(GStrv) after = g_strsplit(dash + strlen(" - "), " ", FIELDS_AFTER);
    if (g_strv_length(before) < FIELDS_BEFORE || g_strv_length(after) < FIELDS_AFTER)
        return NULL;
    const char *owner = strstr(after[FIELD_OPTIONS], OWNER_OPTION);
    struct entry *entry = g_new(struct entry, 1);
    entry->id = g_ascii_strtoull(before[FIELD_ID], NULL, 10);
    entry->parent = g_ascii_strtoull(before[FIELD_PARENT], NULL, 10);
    entry->mounted = (struct mounted){
        .point = g_strcompress(before[FIELD_POINT]),
        .source = g_strcompress(after[FIELD_SOURCE]),
        .root = g_strcompress(before[FIELD_ROOT]),
        .device = g_strdup(before[FIELD_DEVICE]),
        .owner = owner ? (uid_t)g_ascii_strtoull(owner + strlen(OWNER_OPTION), NULL, 10) : 0,
        .is_ours = strcmp(after[FIELD_TYPE], OUR_TYPE) == 0,
    };
    return entry;
}

bool mounts_is_within(const char *path, const char *top)
{
    size_t length = strcmp(top, "/") == 0 ? 0 : strlen(top);
    return strncmp(path, top, length) == 0 && (path[length] == '/' || path[length] == '\0');
}

/* By a mount on its very top, or by one beside it that is mounted on a folder above. */
static bool is_covered(const GPtrArray *entries, const struct entry *entry)
{
    for (unsigned i = 0; i < entries->len; i++) {
        const struct entry *other = entries->pdata[i];
        bool is_on_top = strcmp(other->mounted.point, entry->mounted.point) == 0;
        if (other == entry || other->id == other->parent)
            continue;
        if (is_on_top ? other->parent == entry->id
                      : other->parent == entry->parent &&
                            mounts_is_within(entry->mounted.point, other->mounted.point))
            return true;
    }
    return false;
}

GPtrArray *mounts_parse(const char *table)
{
    g_autoptr(GPtrArray) entries = g_ptr_array_new();
    g_auto(GStrv) lines = g_strsplit(table, "\n", -1);
    for (char **line = lines; *line; line++) {
        struct entry *entry = parse_line(*line);
        if (entry)
            g_ptr_array_add(entries, entry);
    }
    GPtrArray *visible = g_ptr_array_new_with_free_func(entry_free);
    g_autoptr(GPtrArray) hidden = g_ptr_array_new_with_free_func(entry_free);
    for (unsigned i = 0; i < entries->len; i++)
        g_ptr_array_add(is_covered(entries, entries->pdata[i]) ? hidden : visible,
                        entries->pdata[i]);
    return visible;
}

int mounts_read(GPtrArray **mounts, struct problem *problem)
{
    g_autofree char *table = NULL;
    if (!g_file_get_contents(TABLE, &table, NULL, NULL))
        return problem_set(problem, -EIO, "cannot read " TABLE "; mount /proc");
    *mounts = mounts_parse(table);
    return 0;
}

const struct mounted *mounts_holding(const GPtrArray *mounts, const char *path)
{
    const struct mounted *deepest = NULL;
    for (unsigned i = 0; i < mounts->len; i++) {
        const struct mounted *mount = mounts->pdata[i];
        if (mounts_is_within(path, mount->point) &&
            (!deepest || mounts_is_within(mount->point, deepest->point)))
            deepest = mount;
    }
    return deepest;
}

/* As realpath(), but it asks nothing of our mounts, whose server may be out of reach. */
static int resolve(const GPtrArray *mounts, const char *path, char **resolved)
{
    char target[PATH_MAX] = "/";
    if (path[0] != '/' && !getcwd(target, sizeof target))
        return -errno;
    g_autofree char *done = g_strdup(target);
    g_autoptr(GString) rest = g_string_new(path);
    for (int links = 0; rest->len > 0;) {
        g_autofree char *name = g_strndup(rest->str, strcspn(rest->str, "/"));
        g_string_erase(rest, 0, (gssize)MIN(strlen(name) + 1, rest->len));
        g_autofree char *next = g_canonicalize_filename(name, done);
        const struct mounted *holder = mounts_holding(mounts, next);
        ssize_t length = holder && holder->is_ours ? 0 : readlink(next, target, sizeof target - 1);
        if (length < 0 && errno != EINVAL)
            return -errno;
        if (length <= 0) {
            g_free(done);
            done = g_steal_pointer(&next);
            continue;
        }
        if (++links > MOST_LINKS)
            return -ELOOP;
        g_string_prepend_c(rest, '/');
        g_string_prepend_len(rest, target, length);
        if (target[0] == '/')
            done[1] = '\0';
    }
    *resolved = g_steal_pointer(&done);
    return 0;
}

/* Only the real top of a mount tells the socket's address, and a bind mount may not show it. */
static const struct mounted *find_top(const GPtrArray *mounts, const struct mounted *bind)
{
    if (strcmp(bind->root, "/") == 0)
        return bind;
    for (unsigned i = 0; i < mounts->len; i++) {
        const struct mounted *mount = mounts->pdata[i];
        if (strcmp(mount->device, bind->device) == 0 && strcmp(mount->root, "/") == 0)
            return mount;
    }
    return NULL;
}

int mounts_locate(const GPtrArray *mounts, const char *path, const struct mounted **mount,
                  char **inside, struct problem *problem)
{
    g_autofree char *resolved = NULL;
    int error = *path ? resolve(mounts, path, &resolved) : -ENOENT;
    if (!resolved)
        return problem_set(problem, error, "%.800s: %s; name a path in a landlordfs mount", path,
                           strerror(-error));
    const struct mounted *holder = mounts_holding(mounts, resolved);
    if (!holder || !holder->is_ours)
        return problem_set(problem, -ENODEV,
                           "%.800s is not in a landlordfs mount; landlordctl status lists them",
                           path);
    const struct mounted *top = find_top(mounts, holder);
    if (!top)
        return problem_set(problem, -ENODEV,
                           "%.800s is a part of a mount whose top is not in sight; run landlordctl "
                           "where it was mounted",
                           holder->point);
    g_autofree char *joined =
        g_build_filename(holder->root, resolved + strlen(holder->point), NULL);
    *mount = top;
    *inside = g_strdup(joined + 1);
    return 0;
}
