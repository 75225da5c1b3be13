/* Asks for a content's pieces, in order of need and within the window, and puts them away. */
#include "fs/transfer/content_state.h"

#include "base/clock.h"

#include <math.h>

/* A program that has waited for the server this lately is likely to ask it something else. */
#define BUSY_SECONDS 1.0

static void pump(struct transfer *transfer);

static bool is_in_table(const struct piece *piece)
{
    return content_find_piece(piece->content, piece->number) == piece;
}

static void leave_memory(struct piece *piece)
{
    if (!piece->queue)
        return;
    g_queue_unlink(g_steal_pointer(&piece->queue), &piece->link);
    piece->call.transfer->in_memory -= piece->length;
}

static void forget_piece(struct piece *piece)
{
    struct content *content = piece->content;
    leave_memory(piece);
    g_hash_table_remove(content->pieces, &piece->number);
    if (content->stored && !content_has_stored(content, piece->number))
        content->unasked++;
    call_release(&piece->call);
}

static void hold_in_memory(struct piece *piece)
{
    struct transfer *transfer = piece->call.transfer;
    while (transfer->in_memory + piece->length > MOST_IN_MEMORY) {
        GQueue *queue = transfer->consumed.length ? &transfer->consumed : &transfer->unread;
        forget_piece(queue->head->data);
    }
    piece->state = PIECE_HELD;
    piece->queue = &transfer->unread;
    g_queue_push_tail_link(piece->queue, &piece->link);
    transfer->in_memory += piece->length;
}

void fetch_note_consumed(struct piece *piece)
{
    g_queue_unlink(piece->queue, &piece->link);
    piece->queue = &piece->call.transfer->consumed;
    g_queue_push_tail_link(piece->queue, &piece->link);
}

static void end_fill(struct content *content, int error)
{
    g_free(g_steal_pointer(&content->stored));
    content->unasked = 0;
    if (!error)
        cache_complete(content->transfer->cache, content->copy);
    content->hooks->filled(content->owner, error);
}

void fetch_lose_copy(struct content *content, int error)
{
    struct cache *cache = content->transfer->cache;
    cache_note_failure(cache, content->copy, error);
    cache_unuse(cache, g_steal_pointer(&content->copy));
    if (content->stored)
        end_fill(content, error);
}

static void note_stored(struct piece *piece)
{
    struct content *content = piece->content;
    content->stored[piece->number / 8] |= (uint8_t)(1U << piece->number % 8);
    cache_note_filled(content->transfer->cache, content->copy, piece->length);
    forget_piece(piece);
    if (--content->missing == 0)
        end_fill(content, 0);
}

static void store_job(void *argument)
{
    struct piece *piece = argument;
    struct content *content = piece->content;
    struct transfer *transfer = content->transfer;
    struct copy *copy = content->stored ? cache_use(transfer->cache, content->copy) : NULL;
    int error = 0;
    if (copy) {
        WITHOUT_LOCK(&transfer->lock)
            error = store_fill(copy->store, piece->number * PIECE, piece->data, piece->length);
    }
    transfer->in_flight -= piece->length;

    if (error && content->copy == copy)
        fetch_lose_copy(content, error);
    if (is_in_table(piece) && copy && content->copy == copy)
        note_stored(piece);
    else if (is_in_table(piece))
        fetch_accept(piece);
    cache_unuse(transfer->cache, copy);
    pump(transfer);
    content_answer_waiters(content);
    call_release(&piece->call);
}

/* A piece stays in the window until it is on disk, so a slow disk slows the fetch down. */
static void store_piece(struct piece *piece)
{
    leave_memory(piece);
    piece->state = PIECE_STORING;
    piece->call.references++;
    piece->call.transfer->in_flight += piece->length;
    transfer_defer(piece->call.transfer, store_job, piece);
}

void fetch_accept(struct piece *piece)
{
    struct content *content = piece->content;
    witness_note(content, piece);
    if (content->stored) {
        store_piece(piece);
        return;
    }
    hold_in_memory(piece);
    content_answer_soon(content);
}

void content_fill(struct content *content, struct copy *copy)
{
    content->copy = copy;
    content->missing = content_piece_count(content);
    content->unasked = content->missing - g_hash_table_size(content->pieces);
    content->stored = g_malloc0(content->missing / 8 + 1);
    if (content->missing == 0) {
        remote_release(g_steal_pointer(&content->remote));
        end_fill(content, 0);
        return;
    }
    GHashTableIter pieces;
    g_hash_table_iter_init(&pieces, content->pieces);
    for (void *piece; g_hash_table_iter_next(&pieces, NULL, &piece);) {
        if (((struct piece *)piece)->state == PIECE_HELD)
            store_piece(piece);
    }
    fetch_schedule(content);
}

void fetch_fail(struct piece *piece, int error)
{
    struct content *content = piece->content;
    uint64_t start = piece->number * PIECE;
    for (GList *link = content->waiters.head; link; link = link->next) {
        struct read_request *request = link->data;
        if (request->offset < start + PIECE && request->offset + request->length > start)
            request->error = error;
    }
    bool was_filling = content_is_filling(content);
    content->paused = true;
    forget_piece(piece);
    content_answer_soon(content);
    if (was_filling)
        content->hooks->filled(content->owner, error);
}

void fetch_note_rewritten(struct content *content)
{
    bool was_filling = content_is_filling(content);
    content->error = -ESTALE;
    fetch_stop(content);
    content_answer_soon(content);
    content->hooks->changed(content->owner);
    if (was_filling && content->owner)
        content->hooks->filled(content->owner, -ESTALE);
}

static void take_timing(struct piece *piece, const struct backend_reply *reply)
{
    struct content *content = piece->content;
    struct transfer *transfer = content->transfer;
    double on_wire = (double)reply->length / meter_bandwidth(&transfer->meter);
    double own = meter_note_data(&transfer->meter, reply, reply->length);
    content->own_seconds += own;
    if (content->first_seconds < 0)
        content->first_seconds = fmax(own - on_wire, 0);
    transfer->bytes_fetched += reply->length;
    if (content->copy && content->copy->guessed_at != 0)
        transfer->bytes_prefetched += reply->length;
}

static void examine(struct piece *piece, const struct backend_reply *reply)
{
    struct content *content = piece->content;
    struct version seen = content->version;
    if (reply->attr.known & BACKEND_SIZE)
        seen.size = reply->attr.size;
    bool own_mtime = content->retimed && reply->attr.mtime == content->own_mtime;
    if (reply->attr.known & BACKEND_MTIME && !own_mtime)
        seen.mtime = version_of(&reply->attr).mtime;

    if (reply->error == -ESTALE || (!reply->error && reply->length != piece->length))
        fetch_note_rewritten(content);
    else if (reply->error)
        fetch_fail(piece, reply->error);
    else if (version_equal(seen, content->version))
        fetch_accept(piece);
    else
        witness_judge(piece, seen);
}

static void arrived(struct call *call, const struct backend_reply *reply)
{
    struct piece *piece = (struct piece *)call;
    call->transfer->in_flight -= piece->length;
    if (!reply->error)
        take_timing(piece, reply);
    if (is_in_table(piece))
        examine(piece, reply);
    pump(call->transfer);
}

static void clear_piece(struct call *call)
{
    struct piece *piece = (struct piece *)call;
    g_free(piece->data);
    content_release(piece->content);
}

void fetch_piece(struct content *content, uint64_t number)
{
    if (content_has_stored(content, number) || content_find_piece(content, number))
        return;
    struct piece *piece = call_new(content->transfer, sizeof *piece, arrived, clear_piece);
    piece->content = content_share(content);
    piece->number = number;
    piece->length = MIN(PIECE, content->version.size - number * PIECE);
    piece->data = g_malloc(piece->length);
    piece->link.data = piece;
    g_hash_table_insert(content->pieces, &piece->number, piece);
    content->unasked -= content->stored != NULL;
    content->transfer->in_flight += piece->length;
    SUBMIT(&piece->call, read, content->remote->file, number * PIECE, piece->data, piece->length);
}

/* Moves `next` to a piece that is wanted and that nobody has asked for, if there is one. */
static bool find_next(struct content *content)
{
    if (content->paused || content->error || !content->remote)
        return false;
    if (!content->copy) {
        while (content->next < content->ahead_end && content_find_piece(content, content->next))
            content->next++;
        return content->next < content->ahead_end;
    }
    if (content->unasked == 0)
        return false;
    uint64_t count = content_piece_count(content);
    content->next %= count;
    while (content_has_stored(content, content->next) || content_find_piece(content, content->next))
        content->next = (content->next + 1) % count;
    return true;
}

static void leave_turn(struct content *content)
{
    if (content->turn)
        g_queue_unlink(g_steal_pointer(&content->turn), &content->turn_link);
}

static void take_turn(struct content *content, GQueue *queue)
{
    leave_turn(content);
    content->turn = queue;
    g_queue_push_tail_link(queue, &content->turn_link);
}

/* Open files share the window by turns. The others get what is left, one file after another. */
static void pump(struct transfer *transfer)
{
    uint64_t window = meter_window(&transfer->meter);
    bool busy = clock_now() - transfer->awaited_at < BUSY_SECONDS;
    uint64_t background_window = busy ? meter_narrow_window(&transfer->meter) : window;
    while (transfer->in_flight < (transfer->foreground.head ? window : background_window)) {
        GList *first =
            transfer->foreground.head ? transfer->foreground.head : transfer->background.head;
        if (!first)
            return;
        struct content *content = first->data;
        if (!find_next(content)) {
            leave_turn(content);
            continue;
        }
        fetch_piece(content, content->next);
        if (content->hurried)
            take_turn(content, &transfer->foreground);
    }
}

void fetch_schedule(struct content *content)
{
    struct transfer *transfer = content->transfer;
    GQueue *queue = content->hurried ? &transfer->foreground : &transfer->background;
    bool wants = content->copy ? content->unasked > 0 : content->next < content->ahead_end;
    if (content->error || !wants)
        return;
    if (content->turn != queue)
        take_turn(content, queue);
    pump(transfer);
}

void fetch_stop(struct content *content)
{
    leave_turn(content);
    content->transfer->streams -= content->streaming;
    content->streaming = false;
    g_autoptr(GList) pieces = g_hash_table_get_values(content->pieces);
    for (GList *link = pieces; link; link = link->next)
        forget_piece(link->data);
}
