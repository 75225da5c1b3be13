/* Which parts of a copy differ from the file on the server. Plain data; zeroed, it says "none". */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

struct range {
    uint64_t start, end;
};

struct edits {
    bool whole;     /* it was written from nothing, and the rest does not matter */
    bool cut;       /* it was shortened, */
    uint64_t floor; /* at the least to this size */
    GArray *ranges; /* of struct range, in order and apart; or NULL */
};

/* Past a few thousand ranges, the nearest are joined: that sends more, and is never wrong. */
void edits_add(struct edits *edits, uint64_t start, uint64_t end);
void edits_cut(struct edits *edits, uint64_t size);

/* Adds what was done after those in `edits`. */
void edits_merge(struct edits *edits, const struct edits *later);

/* What has to be sent of a copy of this size. */
uint64_t edits_bytes(const struct edits *edits, uint64_t size);

void edits_clear(struct edits *edits);
