#include "fs/cache/rescue.h"

#include "base/io.h"
#include "fs/cache/journal.h"
#include "fs/cache/store.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

#define NAMELESS_FOLDER "lost+found"
#define COPY_STEP (1 << 30)

struct rescue {
    struct folder *folder;
    const char *destination;
    GHashTable *records;
    GHashTable *named; /* ids of the copies that a record explains */
    void (*report)(void *context, const struct rescued *rescued);
    void *context;
    struct problem *problem;
};

/* NULL if a folder's record is missing. `on_server` takes the folders' places, where they have one.
 */
static char *path_of(const struct rescue *rescue, const struct record_name *name, bool on_server)
{
    g_autoptr(GString) path = g_string_new(name->name);
    while (name->folder != RECORD_TOP) {
        const struct record *above = g_hash_table_lookup(rescue->records, &name->folder);
        if (!above || !S_ISDIR(above->mode) || path->len > PATH_MAX)
            return NULL;
        const GArray *names = on_server && above->places->len ? above->places : above->names;
        if (names->len == 0)
            return NULL;
        name = &g_array_index(names, struct record_name, 0);
        g_string_prepend_c(path, '/');
        g_string_prepend(path, name->name);
    }
    return g_strdup(path->str);
}

static bool has_name(const GArray *names, const struct record_name *name)
{
    for (unsigned i = 0; i < names->len; i++) {
        const struct record_name *other = &g_array_index(names, struct record_name, i);
        if (other->folder == name->folder && strcmp(other->name, name->name) == 0)
            return true;
    }
    return false;
}

static int fail(const struct rescue *rescue, int error, const char *path)
{
    return problem_set(rescue->problem, error, "cannot write %s/%s: %s; choose another destination",
                       rescue->destination, path, strerror(-error));
}

/* Makes the folders above `path`, and gives its full path. */
static char *make_way(const struct rescue *rescue, const char *path)
{
    char *full = g_build_filename(rescue->destination, path, NULL);
    g_autofree char *above = g_path_get_dirname(full);
    g_mkdir_with_parents(above, 0700);
    return full;
}

/* Copies all that `source`, which may be -1, holds. */
static int write_file(const struct rescue *rescue, int source, const struct record *record,
                      struct rescued *rescued)
{
    g_autofree char *full = make_way(rescue, rescued->path);
    mode_t mode = record ? (record->mode & ACCESSPERMS) | S_IRUSR : 0600;
    int fd = open(full, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
    if (fd < 0)
        return fail(rescue, -errno, rescued->path);
    off_t offset = 0;
    ssize_t count = 0;
    while (source >= 0 && (count = sendfile(fd, source, &offset, COPY_STEP)) > 0)
        continue;
    int error = count < 0 ? -errno : 0;
    if (record)
        futimens(fd, (struct timespec[]){record->atime, record->mtime});
    if (fsync(fd) != 0 && !error)
        error = -errno;
    close(fd);
    if (error)
        return fail(rescue, error, rescued->path);
    rescued->size = (uint64_t)offset;
    rescue->report(rescue->context, rescued);
    return 0;
}

static bool is_intact(const struct rescue *rescue, const struct record *record, int source)
{
    struct stat info;
    if (record->flags & RECORD_DAMAGED)
        return false;
    if (source < 0 || fstat(source, &info) != 0)
        return record->size == 0;
    /* Its writer went on after the record was made, so the checksums say nothing. */
    if (record->flags & RECORD_EDITED || (uint64_t)info.st_size > record->size)
        return true;
    struct store *store =
        store_restore(rescue->folder, record->copy_id, record->size,
                      g_bytes_get_data(record->sums, NULL), g_bytes_get_size(record->sums));
    bool intact = store && store_locate(store, 0, record->size) >= 0;
    store_free(store, true);
    return intact;
}

static int rescue_name(struct rescue *rescue, const struct record *record,
                       const struct record_name *name)
{
    g_autofree char *path = path_of(rescue, name, false);
    if (!path || (!record->copy_id && has_name(record->places, name)))
        return 0;
    struct rescued rescued = {.path = path};
    if (record->copy_id) {
        g_hash_table_add(rescue->named, (void *)&record->copy_id);
        auto_fd source = folder_open_copy(rescue->folder, record->copy_id, false);
        rescued.kind = is_intact(rescue, record, source) ? RESCUED_FILE : RESCUED_DAMAGED;
        return write_file(rescue, source, record, &rescued);
    }
    g_autofree char *former = NULL;
    if (record->places->len > 0) {
        rescued.kind = RESCUED_MOVE;
        rescued.former = former =
            path_of(rescue, &g_array_index(record->places, struct record_name, 0), true);
    } else {
        g_autofree char *full = make_way(rescue, path);
        rescued.kind = S_ISDIR(record->mode) ? RESCUED_FOLDER : RESCUED_LINK;
        if (record->target ? symlink(record->target, full) : g_mkdir_with_parents(full, 0700))
            return fail(rescue, -errno, path);
    }
    rescue->report(rescue->context, &rescued);
    return 0;
}

static int rescue_record(struct rescue *rescue, const struct record *record)
{
    if (record->flags & RECORD_PAID)
        return 0;
    int error = 0;
    for (unsigned i = 0; i < record->names->len && !error; i++)
        error = rescue_name(rescue, record, &g_array_index(record->names, struct record_name, i));
    for (unsigned i = 0; i < record->places->len && record->names->len == 0; i++) {
        g_autofree char *path =
            path_of(rescue, &g_array_index(record->places, struct record_name, i), true);
        if (path)
            rescue->report(rescue->context, &(struct rescued){RESCUED_REMOVAL, path, NULL, 0});
    }
    return error;
}

static int rescue_nameless(const struct rescue *rescue, int source, const char *name)
{
    g_autofree char *path = g_build_filename(NAMELESS_FOLDER, name, NULL);
    return write_file(rescue, source, NULL, &(struct rescued){RESCUED_NAMELESS, path, NULL, 0});
}

/* With a damaged journal there is no telling which copies were unsent, so all are given. */
static int rescue_unexplained(const struct rescue *rescue)
{
    g_autoptr(GArray) ids = folder_list(rescue->folder);
    int error = 0;
    for (unsigned i = 0; i < ids->len && !error; i++) {
        uint64_t id = g_array_index(ids, uint64_t, i);
        auto_fd source = folder_open_copy(rescue->folder, id, false);
        g_autofree char *name = g_strdup_printf("copy-%" PRIu64, id);
        if (source >= 0 && !g_hash_table_contains(rescue->named, &id))
            error = rescue_nameless(rescue, source, name);
    }
    return error;
}

/* What a mount that met a damaged journal has put aside. */
static int rescue_set_aside(const struct rescue *rescue)
{
    g_autofree char *aside = folder_aside_path(rescue->folder, "");
    g_autoptr(GDir) listing = g_dir_open(aside, 0, NULL);
    int error = 0;
    for (const char *name; !error && listing && (name = g_dir_read_name(listing));) {
        g_autofree char *path = g_build_filename(aside, name, NULL);
        auto_fd source = open(path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
        if (source >= 0 && !strstr(name, JOURNAL_NAME))
            error = rescue_nameless(rescue, source, name);
    }
    return error;
}

static int prepare_destination(const char *destination, struct problem *problem)
{
    if (g_mkdir_with_parents(destination, 0700) != 0)
        return problem_set(problem, -errno, "cannot make %s: %s; choose another destination",
                           destination, strerror(errno));
    g_autoptr(GDir) listing = g_dir_open(destination, 0, NULL);
    if (!listing || g_dir_read_name(listing))
        return problem_set(problem, -ENOTEMPTY, "%s is not empty; give a new or empty folder",
                           destination);
    return 0;
}

int rescue_unsent(const char *cache_folder, const char *destination,
                  void (*report)(void *context, const struct rescued *rescued), void *context,
                  struct problem *problem)
{
    struct rescue rescue = {
        .destination = destination, .report = report, .context = context, .problem = problem};
    int error = folder_open_any(cache_folder, &rescue.folder, problem);
    if (!error)
        error = prepare_destination(destination, problem);
    if (error) {
        folder_free(rescue.folder);
        return error;
    }
    struct journal *journal = journal_new(cache_folder);
    bool damaged;
    g_autoptr(GHashTable) records = rescue.records = journal_read(journal, &damaged);
    rescue.named = g_hash_table_new(g_int64_hash, g_int64_equal);
    journal_free(journal);

    GHashTableIter all;
    g_hash_table_iter_init(&all, records);
    for (void *record; !error && g_hash_table_iter_next(&all, NULL, &record);)
        error = rescue_record(&rescue, record);
    if (!error && damaged)
        error = rescue_unexplained(&rescue);
    if (!error)
        error = rescue_set_aside(&rescue);
    g_hash_table_unref(rescue.named);
    folder_free(rescue.folder);
    return error;
}
