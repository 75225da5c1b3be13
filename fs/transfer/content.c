#include "fs/transfer/content_state.h"

#include "base/clock.h"
#include "base/io.h"

#include <math.h>
#include <string.h>

/* The kernel's reads of one run may reach us this far out of order. */
#define RUN_SLACK (4 * PIECE)
/* A run is read ahead by this many times its length. */
#define RAMP 4
/* A run of half the file shows that it is wanted. So does this much, which no type sniffer reads.
 */
#define CONVINCING_RUN (UINT64_C(8) << 20)
/* A fill that nobody reads any more is finished if it is half done, or needs no longer than this.
 */
#define LINGER_SECONDS 5.0

struct content *content_new(struct transfer *transfer, struct version version, double scattered,
                            const struct content_hooks *hooks, void *owner)
{
    struct content *content = g_new0(struct content, 1);
    content->transfer = transfer;
    content->hooks = hooks;
    content->owner = owner;
    content->references = 1;
    content->version = version;
    content->pieces = g_hash_table_new(g_int64_hash, g_int64_equal);
    content->turn_link.data = content;
    content->scattered = scattered;
    content->first_seconds = -1;
    return content;
}

struct content *content_share(struct content *content)
{
    content->references++;
    return content;
}

void content_release(struct content *content)
{
    if (--content->references > 0)
        return;
    g_hash_table_unref(content->pieces);
    g_free(content);
}

void content_close(struct content *content)
{
    if (!content)
        return;
    struct cache *cache = content->transfer->cache;
    content->owner = NULL;
    content->error = -ESTALE;
    fetch_stop(content);
    if (content->stored)
        cache_drop(cache, content->copy);
    g_free(g_steal_pointer(&content->stored));
    cache_unuse(cache, g_steal_pointer(&content->copy));
    remote_release(g_steal_pointer(&content->remote));
    content_answer_soon(content);
    content_release(content);
}

void content_use_copy(struct content *content, struct copy *copy)
{
    content->copy = cache_use(content->transfer->cache, copy);
}

void content_use_remote(struct content *content, struct remote *remote,
                        const struct backend_reply *opened)
{
    const struct meter *meter = &content->transfer->meter;
    if (content->remote)
        return;
    content->remote = remote_share(remote);
    content->bound = opened != NULL;
    content->open_seconds = meter->latency + (opened ? meter_own_time(meter, opened) : 0);
}

void content_expect_mtime(struct content *content, int64_t mtime)
{
    content->retimed = true;
    content->own_mtime = mtime;
}

void content_hurry(struct content *content)
{
    content->hurried = true;
    content->paused = false;
    if (content->version.size <= SMALL_FILE && content->remote && !content->error) {
        for (uint64_t number = 0; number < content_piece_count(content); number++)
            fetch_piece(content, number);
    }
    fetch_schedule(content);
}

void content_note_closed(struct content *content)
{
    content->transfer->stragglers += content->deliveries - content->stragglers;
    content->stragglers = content->deliveries;
}

bool content_linger(struct content *content)
{
    if (!content_is_filling(content) || content->copy->state == COPY_DROPPED)
        return false;
    content->hurried = false;
    fetch_schedule(content);
    uint64_t left = content->version.size - content->copy->present;
    return left <= content->copy->present ||
           meter_predict(&content->transfer->meter, left) <= LINGER_SECONDS ||
           content->version.size <= SMALL_FILE || !content->offered;
}

static size_t length_within(const struct content *content, const struct read_request *request)
{
    uint64_t size = content->version.size;
    return request->offset < size ? MIN(request->length, size - request->offset) : 0;
}

struct span {
    uint64_t first, end;
};

static struct span pieces_of(const struct content *content, const struct read_request *request)
{
    size_t length = length_within(content, request);
    if (length == 0)
        return (struct span){0, 0};
    return (struct span){request->offset / PIECE, (request->offset + length - 1) / PIECE + 1};
}

static bool can_answer(const struct content *content, const struct read_request *request)
{
    if (content->error || request->error)
        return true;
    struct span span = pieces_of(content, request);
    for (uint64_t number = span.first; number < span.end; number++) {
        if (content_has_stored(content, number))
            continue;
        const struct piece *piece = content_find_piece(content, number);
        if (!piece || piece->state != PIECE_HELD)
            return false;
    }
    return true;
}

/* Unlocked. `pieces` has NULL for each that is in the copy. Fails only if the copy does. */
static int hand_over(struct read_request *request, size_t length, const GPtrArray *pieces,
                     const struct copy *copy, bool all_stored)
{
    struct read_result result = {.fd = -1, .length = length};
    int fd = copy ? store_locate(copy->store, request->offset, length) : -1;
    if (copy && fd < 0)
        return fd;

    g_autofree char *joined = NULL;
    if (all_stored) {
        result.fd = fd;
    } else if (pieces->len == 1) {
        result.data = ((struct piece *)pieces->pdata[0])->data + request->offset % PIECE;
    } else {
        result.data = joined = g_malloc(length);
        size_t done = 0;
        for (unsigned i = 0; i < pieces->len; i++) {
            const struct piece *piece = pieces->pdata[i];
            uint64_t offset = request->offset + done;
            size_t part = MIN(length - done, PIECE - offset % PIECE);
            int error = piece ? 0 : io_read_at(fd, joined + done, part, offset);
            if (error)
                return error;
            if (piece)
                memcpy(joined + done, piece->data + offset % PIECE, part);
            done += part;
        }
    }
    request->done(request, &result);
    return 0;
}

static void release_piece(void *piece)
{
    call_release(piece);
}

/* Answers a request for which can_answer() holds. Returns false if the copy failed instead. */
static bool deliver(struct content *content, struct read_request *request)
{
    struct transfer *transfer = content->transfer;
    size_t length = length_within(content, request);
    struct read_result empty = {.error = request->error ? request->error : content->error,
                                .fd = -1};
    if (empty.error || length == 0) {
        WITHOUT_LOCK(&transfer->lock)
            request->done(request, &empty);
        return true;
    }

    g_autoptr(GPtrArray) pieces = g_ptr_array_new_with_free_func(release_piece);
    struct span span = pieces_of(content, request);
    unsigned stored = 0;
    for (uint64_t number = span.first; number < span.end; number++) {
        struct piece *piece =
            content_has_stored(content, number) ? NULL : content_find_piece(content, number);
        g_ptr_array_add(pieces, piece);
        stored += piece == NULL;
        if (piece)
            piece->call.references++;
        if (piece && request->offset + length >= number * PIECE + piece->length)
            fetch_note_consumed(piece);
    }

    struct copy *copy = stored ? cache_use(transfer->cache, content->copy) : NULL;
    int error = 0;
    content->deliveries++;
    WITHOUT_LOCK(&transfer->lock)
        error = hand_over(request, length, pieces, copy, stored == pieces->len);
    content->deliveries--;
    if (content->stragglers > 0) {
        content->stragglers--;
        transfer->stragglers--;
        pthread_cond_broadcast(&transfer->progress);
    }
    if (error && content->copy == copy)
        fetch_lose_copy(content, error);
    cache_unuse(transfer->cache, copy);
    return !error;
}

static void start_waiting(struct content *content, struct read_request *request)
{
    if (content->waiters.length == 0)
        content->waited_since = clock_now();
    request->waits_in = content;
    request->link = (GList){.data = request};
    g_queue_push_tail_link(&content->waiters, &request->link);
}

static void stop_waiting(struct content *content, struct read_request *request)
{
    g_queue_unlink(&content->waiters, &request->link);
    request->waits_in = NULL;
    if (content->waiters.length == 0)
        content->transfer->seconds_waited += clock_now() - content->waited_since;
}

/* Returns how many pieces nobody had asked for yet. */
static uint64_t ask_for(struct content *content, const struct read_request *request)
{
    struct span span = pieces_of(content, request);
    uint64_t asked = 0;
    for (uint64_t number = span.first; number < span.end; number++) {
        asked += !content_has_stored(content, number) && !content_find_piece(content, number);
        fetch_piece(content, number);
    }
    return asked;
}

static struct read_request *take_answerable(struct content *content)
{
    for (GList *link = content->waiters.head; link; link = link->next) {
        struct read_request *request = link->data;
        if (!content->remote && !can_answer(content, request))
            request->error = -EIO;
        if (can_answer(content, request)) {
            stop_waiting(content, request);
            return request;
        }
        ask_for(content, request); /* a piece of it may have been lost or pushed out */
    }
    return NULL;
}

void content_answer_waiters(struct content *content)
{
    content_share(content);
    for (struct read_request *request; (request = take_answerable(content));) {
        if (!deliver(content, request))
            start_waiting(content, request);
    }
    if (content->copy && !content->stored && !content->waiters.length && !content->deliveries)
        remote_release(g_steal_pointer(&content->remote));
    content_release(content);
}

static void answer_job(void *argument)
{
    content_answer_waiters(argument);
    content_release(argument);
}

void content_answer_soon(struct content *content)
{
    if (content->waiters.length > 0)
        transfer_defer(content->transfer, answer_job, content_share(content));
}

static void extend_run(struct read_run *run, uint64_t offset, size_t length)
{
    if (offset > run->end + RUN_SLACK || offset + RUN_SLACK < run->end || run->end == 0)
        *run = (struct read_run){offset, offset};
    run->start = MIN(run->start, offset);
    run->end = MAX(run->end, offset + length);
}

/* A large file is admitted for sequential reading, or once its reads have cost as much as it. */
static void consider_admission(struct content *content, const struct read_run *run, uint64_t asked)
{
    const struct meter *meter = &content->transfer->meter;
    uint64_t size = content->version.size;
    if (asked > 0)
        content->scattered += meter->latency + (double)(asked * PIECE) / meter_bandwidth(meter);

    bool sequential = !content->offered && run->end - run->start >= MIN(size / 2, CONVINCING_RUN);
    if (!sequential && content->scattered < meter_predict(meter, size))
        return;
    content->offered |= sequential;
    content->scattered = 0;
    if (!content->grew)
        content->hooks->wanted(content->owner);
}

static void read_ahead(struct content *content, const struct read_run *run)
{
    struct transfer *transfer = content->transfer;
    uint64_t length = run->end - run->start;
    if (length < PIECE)
        return;
    content->next = run->end / PIECE;
    if (content->copy)
        return;
    transfer->streams += !content->streaming;
    content->streaming = true;
    uint64_t ahead = MIN(RAMP * length, 2 * meter_window(&transfer->meter));
    ahead = MIN(ahead, MOST_IN_MEMORY / 2 / transfer->streams);
    content->ahead_end = MIN((run->end + ahead) / PIECE, content_piece_count(content));
}

static int serve(struct content *content, struct read_request *request, struct read_run *run)
{
    if (content->remote && !content->error) {
        content->paused = false;
        uint64_t asked = ask_for(content, request);
        extend_run(run, request->offset, length_within(content, request));
        if (!content->copy)
            consider_admission(content, run, asked);
        read_ahead(content, run);
        fetch_schedule(content);
    }
    while (can_answer(content, request)) {
        if (deliver(content, request))
            return 0;
    }
    if (!content->remote)
        return -EAGAIN;
    ask_for(content, request);
    start_waiting(content, request);
    return 0;
}

int content_read(struct content *content, struct read_request *request, struct read_run *run)
{
    content_share(content);
    int error = serve(content, request, run);
    content_release(content);
    return error;
}

bool content_cancel(struct read_request *request)
{
    if (!request->waits_in)
        return false;
    stop_waiting(request->waits_in, request);
    return true;
}

struct waited_read {
    struct read_request request;
    struct transfer *transfer;
    bool done;
    int error;
    GBytes *bytes;
};

static void keep_bytes(struct read_request *request, const struct read_result *result)
{
    struct waited_read *read = (struct waited_read *)request;
    g_autofree char *data = g_malloc(result->length);
    int error = result->error;
    if (!error && result->fd >= 0)
        error = io_read_at(result->fd, data, result->length, request->offset);
    else if (!error && result->data)
        memcpy(data, result->data, result->length);

    WITH_LOCK(&read->transfer->lock);
    read->error = error;
    read->bytes = error ? NULL : g_bytes_new_take(g_steal_pointer(&data), result->length);
    read->done = true;
    pthread_cond_broadcast(&read->transfer->progress);
}

int content_read_bytes(struct content *content, const struct caller *caller, uint64_t offset,
                       size_t length, GBytes **bytes)
{
    struct waited_read read = {
        .request = {.offset = offset, .length = length, .done = keep_bytes},
        .transfer = content->transfer,
    };
    struct read_run run = {0};
    int error = content_read(content, &read.request, &run);
    if (error)
        return error;
    while (!read.done) {
        if (transfer_wait(read.transfer, caller, false) != 0 && content_cancel(&read.request))
            return -EINTR;
    }
    if (!read.error)
        *bytes = read.bytes;
    return read.error;
}

uint64_t content_size(const struct content *content)
{
    return content->version.size;
}

struct remote *content_remote(const struct content *content)
{
    return content->remote;
}

struct copy *content_copy(const struct content *content)
{
    return content->copy;
}

struct content_timing content_get_timing(const struct content *content)
{
    const struct meter *meter = &content->transfer->meter;
    double start = content->open_seconds + meter->latency;
    /* Replies that arrive in one burst seem to take no time, but their bytes did. */
    double on_wire = (double)content->version.size / meter_bandwidth(meter);
    return (struct content_timing){
        .whole = start + fmax(content->own_seconds, on_wire),
        .first_byte = start + fmax(content->first_seconds, 0),
        .scattered = content->scattered,
    };
}

bool content_is_filling(const struct content *content)
{
    return content->stored && !content->paused && !content->error;
}

bool content_is_outdated(const struct content *content)
{
    return content->error || content->grew;
}

bool content_has_waiters(const struct content *content)
{
    return content->waiters.length > 0;
}
