#include "tests/unit/backends/bench.h"

#include "base/log.h"

#include <ftw.h>

struct call {
    unsigned answers;
    struct backend_reply reply;
    GStringChunk *text;
};

struct backend *backend;
char *bench_folder;
struct backend_reply last;

static pthread_mutex_t calls_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t answered = PTHREAD_COND_INITIALIZER;
static GPtrArray *calls;
static pthread_t test_thread;

static void free_call(void *data)
{
    struct call *call = data;
    if (call->answers != 1)
        ck_abort_msg("a call was answered %u times", call->answers);
    g_free((void *)call->reply.entries);
    g_string_chunk_free(call->text);
    g_free(call);
}

static void keep_reply(void *context, const struct backend_reply *reply)
{
    struct call *call = context;
    if (pthread_equal(pthread_self(), test_thread))
        ck_abort_msg("`done` was called on the caller's thread");
    WITH_LOCK(&calls_lock);
    struct backend_entry *entries = g_memdup2(reply->entries, reply->entry_count * sizeof *entries);
    for (size_t i = 0; i < reply->entry_count; i++)
        entries[i].name = g_string_chunk_insert(call->text, entries[i].name);
    call->reply = *reply;
    call->reply.entries = entries;
    if (reply->target)
        call->reply.target = g_string_chunk_insert(call->text, reply->target);
    call->answers++;
    pthread_cond_broadcast(&answered);
}

struct backend_done later(struct call **call)
{
    *call = g_new0(struct call, 1);
    (*call)->text = g_string_chunk_new(64);
    g_ptr_array_add(calls, *call);
    return (struct backend_done){keep_reply, *call};
}

int await(struct call *call)
{
    WITH_LOCK(&calls_lock);
    while (call->answers == 0)
        pthread_cond_wait(&answered, &calls_lock);
    last = call->reply;
    return last.error;
}

void expect_error(int error, int expected, const char *what, int line)
{
    if (error != expected)
        ck_abort_msg("line %d: %s gave \"%s\" and not \"%s\" (cut at request %u)", line, what,
                     g_strerror(-error), strerror(-expected), SCRIPT(cut_at));
}

static int remove_below_top(const char *path, const struct stat *status, int kind,
                            struct FTW *place)
{
    (void)status;
    (void)kind;
    return place->level == 0 ? 0 : remove(path);
}

void bench_reset(void)
{
    if (backend)
        backend->ops->free(backend);
    backend = NULL;
    g_ptr_array_set_size(calls, 0);
    script = (struct script){0};
    ck_assert_int_eq(nftw(bench_folder, remove_below_top, 16, FTW_DEPTH | FTW_PHYS), 0);
}

static void set_up(void)
{
    log_set_level(g_getenv("BENCH_LOG") ? LOG_LEVEL_DEBUG : LOG_LEVEL_ERROR);
    umask(022);
    test_thread = pthread_self();
    calls = g_ptr_array_new_with_free_func(free_call);
    bench_folder = g_dir_make_tmp("landlordfs-backend-XXXXXX", NULL);
    ck_assert_int_eq(chdir(bench_folder), 0);
    g_free(bench_folder);
    bench_folder = g_get_current_dir();
}

static void tear_down(void)
{
    bench_reset();
    ck_assert_int_eq(chdir("/"), 0);
    ck_assert_int_eq(rmdir(bench_folder), 0);
    g_free(bench_folder);
    g_ptr_array_unref(calls);
}

TCase *bench_case(Suite *suite, const char *name)
{
    TCase *tests = tcase_create(name);
    tcase_add_checked_fixture(tests, set_up, tear_down);
    suite_add_tcase(suite, tests);
    return tests;
}

void bench_make_sftp(struct sftp_settings settings)
{
    settings.folder = settings.folder ? settings.folder : bench_folder;
    settings.name = "bench";
    settings.timeout = settings.timeout > 0 ? settings.timeout : LONG_TIMEOUT;
    settings.max_connections = MAX(settings.max_connections, 1);
    backend = sftp_backend_new(&settings, go_between_new(bench_folder));
}

void bench_start(void)
{
    struct problem problem = {""};
    ck_assert_msg(backend->ops->start(backend, &problem) == 0, "%s", problem.text);
}

void bench_start_sftp(struct sftp_settings settings)
{
    bench_make_sftp(settings);
    bench_start();
}

struct backend_state bench_state(void)
{
    struct backend_state state;
    backend->ops->get_state(backend, &state);
    return state;
}

struct backend_file *must_open(const char *path, int flags)
{
    struct call *opening;
    struct backend_file *file =
        backend->ops->open(backend, path, flags, 0644, BACKEND_BULK, later(&opening));
    expect_error(await(opening), 0, path, __LINE__);
    return file;
}

int try_open(const char *path, int flags, uint32_t mode)
{
    struct call *opening;
    struct backend_file *file =
        backend->ops->open(backend, path, flags, mode, BACKEND_PROMPT, later(&opening));
    int closed = CALL(close, file);
    expect_error(closed, await(opening), "close", __LINE__);
    return closed;
}

const struct backend_entry *listed(const char *name)
{
    for (size_t i = 0; i < last.entry_count; i++) {
        if (strcmp(last.entries[i].name, name) == 0)
            return &last.entries[i];
    }
    return NULL;
}

static void write_text(const char *path, const char *mode, const char *text)
{
    FILE *file = fopen(path, mode);
    if (!file || fputs(text, file) < 0 || fclose(file) != 0)
        ck_abort_msg("cannot write %s", path);
}

void put_file(const char *path, const char *text)
{
    write_text(path, "w", text);
}

void append_to_file(const char *path, const char *text)
{
    write_text(path, "a", text);
}

bool file_holds(const char *path, const void *data, size_t length)
{
    g_autofree char *content = NULL;
    size_t size = 0;
    return g_file_get_contents(path, &content, &size, NULL) && size == length &&
           memcmp(content, data, length) == 0;
}

bool file_is(const char *path, const char *text)
{
    return file_holds(path, text, strlen(text));
}

struct stat status_of(const char *path)
{
    struct stat status;
    ck_assert_msg(lstat(path, &status) == 0, "%s is missing", path);
    return status;
}

bool exists(const char *path)
{
    struct stat status;
    return lstat(path, &status) == 0;
}

unsigned count_entries(const char *path)
{
    g_autoptr(GDir) folder = g_dir_open(path, 0, NULL);
    unsigned count = 0;
    while (g_dir_read_name(folder))
        count++;
    return count;
}

uint8_t *noise(size_t length)
{
    uint8_t *bytes = g_malloc(length);
    uint32_t state = 1;
    for (size_t i = 0; i < length; i++) {
        state = state * 1664525 + 1013904223;
        bytes[i] = (uint8_t)(state >> 24);
    }
    return bytes;
}
