/* What the index and the journal share of SQLite. -EBADMSG stands for a damaged file. */
#pragma once

#include <glib.h>
#include <sqlite3.h>
#include <stdint.h>

G_DEFINE_AUTOPTR_CLEANUP_FUNC(sqlite3_stmt, sqlite3_finalize)

int database_errno(int status);

/* Opens or makes it, for one thread at a time. Close `*db` also after an error. */
int database_open(const char *path, sqlite3 **db);
int database_run(sqlite3 *db, const char *sql);

/* NULL on an error, and if `db` is. */
sqlite3_stmt *database_prepare(sqlite3 *db, const char *sql);

/* Runs a statement that gives no rows, and resets it. */
int database_step(sqlite3_stmt *statement);

/* These take in the files that SQLite keeps beside it. With a NULL `to`, they are deleted. */
void database_move(const char *path, const char *to);
uint64_t database_size(const char *path);
