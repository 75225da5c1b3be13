/*
 * A log that grows and a file that was rewritten longer look alike: both have a new time and a
 * larger size. What tells them apart is whether the old bytes are still there. So a content keeps a
 * few bytes from the first piece that it accepted and a few from the latest, and reads those again
 * before it accepts a piece from a longer file.
 */
#include "fs/transfer/content_state.h"

#include <string.h>

/* The second reading of both witnesses, on behalf of the pieces that were suspect before it. */
struct hearing {
    struct content *content;
    struct version seen;
    GPtrArray *suspects;
    unsigned unanswered;
    int error;
};

struct testimony {
    struct call call;
    struct hearing *hearing;
    struct witness before;
    char now[WITNESS_BYTES];
};

void witness_note(struct content *content, const struct piece *piece)
{
    size_t length = MIN(piece->length, WITNESS_BYTES);
    for (int i = content->witnesses[0].length > 0; i < 2; i++) {
        size_t from = i == 0 ? 0 : piece->length - length;
        content->witnesses[i].offset = piece->number * PIECE + from;
        content->witnesses[i].length = length;
        memcpy(content->witnesses[i].data, piece->data + from, length);
    }
}

static void note_growth(struct content *content, struct version seen)
{
    bool news = !content->grew;
    content->grew = true;
    content->grown = seen;
    if (news)
        content->hooks->changed(content->owner);
}

static void hear_suspects(struct content *content);

static void conclude(struct hearing *hearing)
{
    struct content *content = hearing->content;
    content->hearing = false;
    if (!content->error && hearing->error == -ESTALE)
        fetch_note_rewritten(content);
    else if (!content->error && !hearing->error)
        note_growth(content, hearing->seen);

    for (unsigned i = 0; i < hearing->suspects->len; i++) {
        struct piece *piece = hearing->suspects->pdata[i];
        if (!content->error && hearing->error)
            fetch_fail(piece, hearing->error);
        else if (!content->error)
            fetch_accept(piece);
        call_release(&piece->call);
    }
    if (!content->error)
        hear_suspects(content);
    g_ptr_array_unref(hearing->suspects);
    g_free(hearing);
    content_release(content);
}

static void testified(struct call *call, const struct backend_reply *reply)
{
    struct testimony *testimony = (struct testimony *)call;
    struct hearing *hearing = testimony->hearing;
    if (reply->error)
        hearing->error = reply->error;
    else if (reply->length != testimony->before.length ||
             memcmp(testimony->now, testimony->before.data, reply->length) != 0)
        hearing->error = -ESTALE;
    call->transfer->bytes_fetched += reply->length;
    if (--hearing->unanswered == 0)
        conclude(hearing);
}

static void hear_suspects(struct content *content)
{
    g_autoptr(GPtrArray) suspects = g_ptr_array_new();
    GHashTableIter pieces;
    g_hash_table_iter_init(&pieces, content->pieces);
    for (void *value; g_hash_table_iter_next(&pieces, NULL, &value);) {
        struct piece *piece = value;
        if (piece->state == PIECE_SUSPECT) {
            piece->call.references++;
            g_ptr_array_add(suspects, piece);
        }
    }
    if (suspects->len == 0)
        return;

    struct hearing *hearing = g_new0(struct hearing, 1);
    hearing->content = content_share(content);
    hearing->seen = version_of(&((struct piece *)suspects->pdata[0])->call.attr);
    hearing->suspects = g_steal_pointer(&suspects);
    hearing->unanswered = G_N_ELEMENTS(content->witnesses);
    content->hearing = true;
    for (size_t i = 0; i < G_N_ELEMENTS(content->witnesses); i++) {
        struct testimony *testimony =
            call_new(content->transfer, sizeof *testimony, testified, NULL);
        testimony->hearing = hearing;
        testimony->before = content->witnesses[i];
        SUBMIT(&testimony->call, read, content->remote->file, testimony->before.offset,
               testimony->now, testimony->before.length);
        call_release(&testimony->call);
    }
}

void witness_judge(struct piece *piece, struct version seen)
{
    struct content *content = piece->content;
    bool has_witness = content->witnesses[0].length > 0;
    if (seen.size <= content->version.size || (!has_witness && !content->bound)) {
        fetch_note_rewritten(content);
    } else if (!has_witness || (content->grew && version_equal(seen, content->grown))) {
        /* With no witness, nobody has seen a byte that this one could contradict. */
        note_growth(content, seen);
        if (!content->error)
            fetch_accept(piece);
    } else {
        piece->state = PIECE_SUSPECT;
        if (!content->hearing)
            hear_suspects(content);
    }
}
