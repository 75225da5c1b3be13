#include "fs/cache/ledger.h"

#include "base/clock.h"
#include "base/io.h"
#include "base/lock.h"
#include "base/log.h"
#include "base/workers.h"
#include "policy/sim/record.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Requests gather for this long, so that an open seldom has to wake the thread. */
#define GATHER_SECONDS 0.02
/* An estimate stands if its fetch takes longer than this, or holds up this many requests. */
#define SETTLE_SECONDS 30.0
#define MOST_HELD_UP 4096
/* Only a trace on a disk that hangs lets the queue grow this far. Later requests go uncounted. */
#define MOST_QUEUED (1U << 20)

struct request {
    uint64_t key;
    uint64_t size;
    struct price price;
    double settle_by; /* 0 once it is settled */
    char *path;
    bool preload; /* no request: the cache held this file at the mount */
};

struct ledger {
    pthread_t thread;
    bool tracing;

    pthread_mutex_t books_lock; /* taken before queue_lock, and held across I/O */
    struct shadows *shadows;
    bool wants_advice;
    int trace_fd;
    uint64_t trace_size;

    pthread_mutex_t queue_lock;
    pthread_cond_t wake;
    GArray *queue; /* of struct request */
    uint64_t first_ticket;
    struct policy_choice leader; /* written under both locks */
    GBytes *advice;
    bool ending;
};

static GArray *take_ready(struct ledger *ledger, bool all)
{
    WITH_LOCK(&ledger->queue_lock);
    double now = clock_now();
    unsigned ready = 0;
    while (ready < ledger->queue->len &&
           (all || ledger->queue->len - ready > MOST_HELD_UP ||
            g_array_index(ledger->queue, struct request, ready).settle_by < now))
        ready++;
    GArray *taken = g_array_sized_new(FALSE, FALSE, sizeof(struct request), ready);
    g_array_append_vals(taken, ledger->queue->data, ready);
    g_array_remove_range(ledger->queue, 0, ready);
    ledger->first_ticket += ready;
    return taken;
}

static void append_to_trace(struct ledger *ledger, const GString *rows)
{
    int error = io_write_at(ledger->trace_fd, rows->str, rows->len, ledger->trace_size);
    if (!error) {
        ledger->trace_size += rows->len;
        return;
    }
    bool whole_rows = ftruncate(ledger->trace_fd, (off_t)ledger->trace_size) == 0;
    log_warning("cannot write the trace: %s; it ends here%s", strerror(-error),
                whole_rows ? "" : ", perhaps within a row");
    io_close(&ledger->trace_fd);
}

/* With books_lock held. */
static void note_leader(struct ledger *ledger)
{
    struct policy_choice leader = shadows_leader(ledger->shadows);
    bool changed = ledger->wants_advice && leader.kind != ledger->leader.kind;
    g_autoptr(GBytes) advice = changed ? shadows_save_leader(ledger->shadows) : NULL;
    WITH_LOCK(&ledger->queue_lock);
    if (changed || !ledger->wants_advice) {
        g_bytes_unref(ledger->advice);
        ledger->advice = g_steal_pointer(&advice);
    }
    ledger->leader = leader;
}

static void pass_on(struct ledger *ledger, bool all)
{
    WITH_LOCK(&ledger->books_lock);
    if (!ledger->shadows)
        return;
    g_autoptr(GArray) requests = take_ready(ledger, all);
    g_autoptr(GString) rows = g_string_new(NULL);
    for (unsigned i = 0; i < requests->len; i++) {
        struct request *request = &g_array_index(requests, struct request, i);
        if (request->preload) {
            shadows_preload(ledger->shadows, request->key, request->size, request->price.cost);
            continue;
        }
        shadows_request(ledger->shadows, request->key, request->size, request->price.cost);
        if (ledger->trace_fd >= 0)
            trace_append_row(rows, request->key, request->size, request->price.seconds,
                             request->path ? request->path : "");
        g_free(request->path);
    }
    if (rows->len)
        append_to_trace(ledger, rows);
    note_leader(ledger);
}

static void *keep_books(void *argument)
{
    struct ledger *ledger = argument;
    WITH_LOCK(&ledger->queue_lock);
    while (!ledger->ending) {
        if (ledger->queue->len == 0) {
            pthread_cond_wait(&ledger->wake, &ledger->queue_lock);
            continue;
        }
        lock_wait_for(&ledger->wake, &ledger->queue_lock, GATHER_SECONDS);
        WITHOUT_LOCK(&ledger->queue_lock)
            pass_on(ledger, false);
    }
    return NULL;
}

static int open_trace(struct ledger *ledger, const char *path, struct problem *problem)
{
    const char *header = trace_header();
    size_t length = strlen(header);
    g_autofree char *start = g_malloc(length);
    struct stat info = {0};
    ledger->trace_fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0600);
    int error = ledger->trace_fd < 0 || fstat(ledger->trace_fd, &info) != 0 ? -errno : 0;
    if (!error && info.st_size == 0)
        error = io_write_at(ledger->trace_fd, header, length, 0);
    if (error)
        return problem_set(problem, error,
                           "cannot write the trace %s: %s; give trace= another file", path,
                           strerror(-error));
    if (io_read_at(ledger->trace_fd, start, length, 0) != 0 || memcmp(start, header, length) != 0)
        return problem_set(problem, -EEXIST,
                           "%s is not a trace that landlordfs recorded; give trace= a new file",
                           path);
    ledger->trace_size = MAX((uint64_t)info.st_size, length);
    return 0;
}

int ledger_new(const char *trace, struct ledger **ledger, struct problem *problem)
{
    g_autofree struct ledger *made = g_new0(struct ledger, 1);
    made->trace_fd = -1;
    int error = trace ? open_trace(made, trace, problem) : 0;
    if (error) {
        io_close(&made->trace_fd);
        return error;
    }
    made->tracing = trace != NULL;
    made->queue = g_array_new(FALSE, FALSE, sizeof(struct request));
    made->first_ticket = 1;
    pthread_mutex_init(&made->books_lock, NULL);
    pthread_mutex_init(&made->queue_lock, NULL);
    pthread_cond_init(&made->wake, NULL);
    made->thread = thread_start("ledger", keep_books, made);
    *ledger = g_steal_pointer(&made);
    return 0;
}

void ledger_configure(struct ledger *ledger, uint64_t budget, const struct policy_choice *choice)
{
    pass_on(ledger, true);
    WITH_LOCK(&ledger->books_lock);
    if (ledger->shadows)
        shadows_reconfigure(ledger->shadows, budget, choice);
    else
        ledger->shadows = shadows_new(budget, choice);
    ledger->wants_advice = policy_is_auto(choice);
    note_leader(ledger);
}

static uint64_t enqueue(struct ledger *ledger, struct request request)
{
    g_array_append_val(ledger->queue, request);
    if (ledger->queue->len == 1)
        pthread_cond_signal(&ledger->wake);
    return ledger->first_ticket + ledger->queue->len - 1;
}

void ledger_preload(struct ledger *ledger, uint64_t key, uint64_t size, double cost)
{
    struct request request = {.key = key, .size = size, .price.cost = cost, .preload = true};
    WITH_LOCK(&ledger->queue_lock);
    enqueue(ledger, request);
}

void ledger_free(struct ledger *ledger)
{
    if (!ledger)
        return;
    {
        WITH_LOCK(&ledger->queue_lock);
        ledger->ending = true;
        pthread_cond_signal(&ledger->wake);
    }
    pthread_join(ledger->thread, NULL);
    if (ledger->tracing)
        pass_on(ledger, true);
    io_close(&ledger->trace_fd);
    shadows_free(ledger->shadows);
    g_bytes_unref(ledger->advice);
    g_array_unref(ledger->queue);
    pthread_cond_destroy(&ledger->wake);
    pthread_mutex_destroy(&ledger->queue_lock);
    pthread_mutex_destroy(&ledger->books_lock);
    g_free(ledger);
}

bool ledger_wants_paths(const struct ledger *ledger)
{
    return ledger->tracing;
}

uint64_t ledger_enter(struct ledger *ledger, uint64_t key, uint64_t size, struct price price,
                      bool estimated, const char *path)
{
    struct request request = {.key = key, .size = size, .price = price};
    request.settle_by = estimated ? clock_now() + SETTLE_SECONDS : 0;
    WITH_LOCK(&ledger->queue_lock);
    if (ledger->queue->len >= MOST_QUEUED)
        return 0;
    request.path = g_strdup(path);
    return enqueue(ledger, request);
}

void ledger_settle(struct ledger *ledger, uint64_t ticket, const struct price *price)
{
    WITH_LOCK(&ledger->queue_lock);
    if (ticket < ledger->first_ticket)
        return;
    struct request *request =
        &g_array_index(ledger->queue, struct request, ticket - ledger->first_ticket);
    request->settle_by = 0;
    if (price)
        request->price = *price;
}

struct policy_choice ledger_leader(struct ledger *ledger)
{
    WITH_LOCK(&ledger->queue_lock);
    return ledger->leader;
}

GBytes *ledger_take_advice(struct ledger *ledger)
{
    WITH_LOCK(&ledger->queue_lock);
    return g_steal_pointer(&ledger->advice);
}

GArray *ledger_report(struct ledger *ledger, bool all_sizes)
{
    pass_on(ledger, true);
    WITH_LOCK(&ledger->books_lock);
    return shadows_report(ledger->shadows, all_sizes);
}
