/*
 * The journal keeps the records of unsent changes: a log in a SQLite file of its own, so that it
 * does not share the index's fate.
 *
 * Records become safe in two steps. Once committed they are with the kernel and survive a kill.
 * Once secured, after the copies that they name were synced, they survive a power cut. A journal
 * that is read after a reboot ends where it was last secured, so it never names bytes that did not
 * reach the disk, and never shows half of a change.
 *
 * Any thread may call these. Only journal_append() and journal_end() are free of disk I/O.
 */
#pragma once

#include "fs/cache/record.h"

#define JOURNAL_NAME "journal.sqlite"

struct journal;

struct journal_row {
    uint64_t number;
    GBytes *record; /* NULL once nothing about it is left to send */
};

/* `folder` may be NULL. The file is made at the first commit. */
struct journal *journal_new(const char *folder);
void journal_free(struct journal *journal);

/*
 * Gives a table of struct record by number, which frees them. If `damaged` is set, some may be
 * missing. Call it once, and first.
 */
GHashTable *journal_read(struct journal *journal, bool *damaged);

/* Moves a damaged file to `path`. The journal starts empty, and the caller appends what it has. */
void journal_set_aside(struct journal *journal, const char *path);

/* Takes over the rows' records. They are committed all together or not at all. */
void journal_append(struct journal *journal, const struct journal_row *rows, size_t count);

/* The position after all that was appended so far. */
uint64_t journal_end(struct journal *journal);

/* What could not be committed is tried again by the next call. */
int journal_commit(struct journal *journal);
int journal_secure(struct journal *journal, uint64_t position);

/*
 * Deletes the file, which needs no room on the disk, and with it all records up to `position`.
 * Returns false, with nothing lost, if it cannot or if later ones were committed.
 */
bool journal_discard(struct journal *journal, uint64_t position);
