#include "fs/cache/journal.h"

#include "base/lock.h"
#include "fs/cache/database.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

/* A disk that fails once must not cost the journal its place. */
#define READ_TRIES 3

enum statement {
    INSERT,
    FORGET_REPLACED,
    FORGET_FINISHED,
    FORGET_UNSECURED,
    MARK,
    STATEMENTS,
};

static const char forget_replaced_sql[] =
    "DELETE FROM log WHERE number IN"
    " (SELECT number FROM log WHERE position > ?1 AND position <= ?2)"
    " AND position < (SELECT max(position) FROM log AS later"
    " WHERE later.number = log.number AND later.position <= ?2)";

static const char *const statement_sql[STATEMENTS] = {
    [INSERT] = "REPLACE INTO log VALUES (?, ?, ?, ?)",
    [FORGET_REPLACED] = forget_replaced_sql,
    [FORGET_FINISHED] = "DELETE FROM log WHERE position > ?1 AND position <= ?2 AND record IS NULL",
    [FORGET_UNSECURED] = "DELETE FROM log WHERE position > ?",
    [MARK] = "REPLACE INTO mark VALUES (1, ?, ?)",
};

static const char setup_sql[] =
    "PRAGMA auto_vacuum = FULL;"
    "PRAGMA journal_mode = WAL;"
    "PRAGMA synchronous = NORMAL;"
    "PRAGMA journal_size_limit = 1048576;"
    "CREATE TABLE IF NOT EXISTS log (position INTEGER PRIMARY KEY, number, record, seal);"
    "CREATE INDEX IF NOT EXISTS by_number ON log (number, position);"
    "CREATE TABLE IF NOT EXISTS mark (one INTEGER PRIMARY KEY, secured, boot);";

struct journal {
    char *path; /* NULL if there is no folder */
    char *boot; /* differs after a reboot */

    pthread_mutex_t file_lock; /* guards what follows; taken before queue_lock */
    sqlite3 *db;
    sqlite3_stmt *statements[STATEMENTS];
    uint64_t committed;
    uint64_t secured;

    pthread_mutex_t queue_lock;
    GArray *queue; /* of struct journal_row, from position `committed` + 1 on */
    uint64_t end;
};

static void clear_row(void *row)
{
    g_bytes_unref(((struct journal_row *)row)->record);
}

struct journal *journal_new(const char *folder)
{
    struct journal *journal = g_new0(struct journal, 1);
    journal->path = folder ? g_build_filename(folder, JOURNAL_NAME, NULL) : NULL;
    if (!g_file_get_contents("/proc/sys/kernel/random/boot_id", &journal->boot, NULL, NULL))
        journal->boot = g_strdup("unknown");
    journal->queue = g_array_new(FALSE, FALSE, sizeof(struct journal_row));
    g_array_set_clear_func(journal->queue, clear_row);
    pthread_mutex_init(&journal->file_lock, NULL);
    pthread_mutex_init(&journal->queue_lock, NULL);
    return journal;
}

static void disconnect(struct journal *journal)
{
    for (int i = 0; i < STATEMENTS; i++)
        sqlite3_finalize(g_steal_pointer(&journal->statements[i]));
    sqlite3_close(g_steal_pointer(&journal->db));
}

void journal_free(struct journal *journal)
{
    if (!journal)
        return;
    disconnect(journal);
    g_array_unref(journal->queue);
    pthread_mutex_destroy(&journal->file_lock);
    pthread_mutex_destroy(&journal->queue_lock);
    g_free(journal->boot);
    g_free(journal->path);
    g_free(journal);
}

static int64_t seal(uint64_t number, const void *record, size_t length)
{
    return (int64_t)XXH3_64bits_withSeed(record, length, number);
}

static int run_with(const struct journal *journal, enum statement which, uint64_t first,
                    uint64_t second)
{
    sqlite3_stmt *statement = journal->statements[which];
    sqlite3_bind_int64(statement, 1, (int64_t)first);
    if (which == MARK)
        sqlite3_bind_text(statement, 2, journal->boot, -1, SQLITE_STATIC);
    else if (sqlite3_bind_parameter_count(statement) > 1)
        sqlite3_bind_int64(statement, 2, (int64_t)second);
    return database_step(statement);
}

static int end_transaction(struct journal *journal, int error)
{
    if (!error)
        error = database_run(journal->db, "COMMIT");
    if (error)
        disconnect(journal);
    return error;
}

/* Connects for writing, and cuts off what journal_read() left out or an earlier try left behind. */
static int prepare(struct journal *journal)
{
    if (journal->statements[INSERT])
        return 0;
    int error = journal->path ? 0 : -ENOSPC;
    if (!error && !journal->db)
        error = database_open(journal->path, &journal->db);
    if (!error)
        error = database_run(journal->db, setup_sql);
    if (!error)
        sqlite3_db_config(journal->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0, NULL);
    for (int i = 0; i < STATEMENTS && !error; i++) {
        journal->statements[i] = database_prepare(journal->db, statement_sql[i]);
        error = journal->statements[i] ? 0 : -EIO;
    }
    if (!error)
        error = database_run(journal->db, "BEGIN");
    if (!error)
        error = run_with(journal, FORGET_UNSECURED, journal->committed, 0);
    if (!error)
        error = run_with(journal, MARK, journal->secured, 0);
    return end_transaction(journal, error);
}

/* The last position that may be believed. */
static uint64_t read_mark(struct journal *journal)
{
    g_autoptr(sqlite3_stmt) mark = database_prepare(journal->db, "SELECT secured, boot FROM mark");
    if (!mark || sqlite3_step(mark) != SQLITE_ROW)
        return INT64_MAX;
    journal->secured = sqlite3_column_int64(mark, 0);
    bool rebooted = g_strcmp0((const char *)sqlite3_column_text(mark, 1), journal->boot) != 0;
    return rebooted ? journal->secured : INT64_MAX;
}

static bool read_row(sqlite3_stmt *row, GHashTable *records)
{
    uint64_t number = sqlite3_column_int64(row, 1);
    const void *bytes = sqlite3_column_blob(row, 2);
    size_t length = sqlite3_column_bytes(row, 2);
    if (seal(number, bytes, length) != sqlite3_column_int64(row, 3))
        return false;
    g_hash_table_remove(records, &number);
    struct record *record = bytes ? record_decode(number, bytes, length) : NULL;
    if (record)
        g_hash_table_insert(records, &record->number, record);
    return record || !bytes;
}

/* A crash while the file was being made leaves one with no tables, which has lost nothing. */
static bool is_blank(const struct journal *journal)
{
    g_autoptr(sqlite3_stmt) tables = database_prepare(journal->db, "SELECT 1 FROM sqlite_schema");
    return tables && sqlite3_step(tables) == SQLITE_DONE;
}

static bool read_rows(struct journal *journal, GHashTable *records)
{
    g_autofree char *log = g_strconcat(journal->path, "-wal", NULL);
    int has_log = access(log, F_OK) == 0;
    if (database_open(journal->path, &journal->db) != 0)
        return false;
    /* A journal that is only read is left as it was found. */
    sqlite3_db_config(journal->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log, NULL);
    uint64_t limit = read_mark(journal);
    g_autoptr(sqlite3_stmt) rows =
        database_prepare(journal->db, "SELECT * FROM log WHERE position <= ? ORDER BY position");
    if (!rows)
        return is_blank(journal);
    sqlite3_bind_int64(rows, 1, (int64_t)limit);
    bool sound = true;
    int status;
    while ((status = sqlite3_step(rows)) == SQLITE_ROW) {
        journal->committed = sqlite3_column_int64(rows, 0);
        sound &= read_row(rows, records);
    }
    journal->end = journal->committed = MAX(journal->committed, journal->secured);
    return sound && status == SQLITE_DONE;
}

static void free_record(void *record)
{
    record_free(record);
}

GHashTable *journal_read(struct journal *journal, bool *damaged)
{
    GHashTable *records = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, free_record);
    *damaged = journal->path && access(journal->path, F_OK) == 0;
    for (int tries = 0; *damaged && tries < READ_TRIES; tries++) {
        disconnect(journal);
        g_hash_table_remove_all(records);
        *damaged = !read_rows(journal, records);
    }
    return records;
}

void journal_set_aside(struct journal *journal, const char *path)
{
    disconnect(journal);
    database_move(journal->path, path);
    journal->end = journal->committed = journal->secured = 0;
}

void journal_append(struct journal *journal, const struct journal_row *rows, size_t count)
{
    WITH_LOCK(&journal->queue_lock);
    g_array_append_vals(journal->queue, rows, (unsigned)count);
    journal->end += count;
}

uint64_t journal_end(struct journal *journal)
{
    WITH_LOCK(&journal->queue_lock);
    return journal->end;
}

static int insert(const struct journal *journal, uint64_t position, const struct journal_row *row)
{
    size_t length = 0;
    const void *bytes = row->record ? g_bytes_get_data(row->record, &length) : NULL;
    sqlite3_stmt *statement = journal->statements[INSERT];
    sqlite3_bind_int64(statement, 1, (int64_t)position);
    sqlite3_bind_int64(statement, 2, (int64_t)row->number);
    sqlite3_bind_blob64(statement, 3, bytes, length, SQLITE_STATIC);
    sqlite3_bind_int64(statement, 4, seal(row->number, bytes, length));
    return database_step(statement);
}

static int commit(struct journal *journal)
{
    g_autofree struct journal_row *rows = NULL;
    unsigned count;
    {
        WITH_LOCK(&journal->queue_lock);
        count = journal->queue->len;
        rows = g_memdup2(journal->queue->data, count * sizeof *rows);
    }
    if (count == 0)
        return 0;
    int error = prepare(journal);
    if (error)
        return error;
    error = database_run(journal->db, "BEGIN");
    for (unsigned i = 0; i < count && !error; i++)
        error = insert(journal, journal->committed + 1 + i, &rows[i]);
    error = end_transaction(journal, error);
    if (error)
        return error;
    journal->committed += count;
    WITH_LOCK(&journal->queue_lock);
    g_array_remove_range(journal->queue, 0, count);
    return 0;
}

int journal_commit(struct journal *journal)
{
    WITH_LOCK(&journal->file_lock);
    int error = commit(journal);
    return error == -EBADMSG ? -EIO : error;
}

static int secure(struct journal *journal, uint64_t position)
{
    int error = database_run(journal->db, "PRAGMA synchronous = FULL; BEGIN");
    if (!error)
        error = run_with(journal, FORGET_REPLACED, journal->secured, position);
    if (!error)
        error = run_with(journal, FORGET_FINISHED, journal->secured, position);
    if (!error)
        error = run_with(journal, MARK, position, 0);
    error = end_transaction(journal, error);
    if (error)
        return error;
    journal->secured = position;
    return database_run(journal->db, "PRAGMA synchronous = NORMAL");
}

int journal_secure(struct journal *journal, uint64_t position)
{
    WITH_LOCK(&journal->file_lock);
    if (position <= journal->secured)
        return 0;
    int error = commit(journal);
    if (!error)
        error = prepare(journal);
    if (!error)
        error = secure(journal, position);
    return error == -EBADMSG ? -EIO : error;
}

bool journal_discard(struct journal *journal, uint64_t position)
{
    WITH_LOCK(&journal->file_lock);
    if (!journal->path || journal->committed > position)
        return false;
    disconnect(journal);
    if (unlink(journal->path) != 0 && errno != ENOENT)
        return false;
    database_move(journal->path, NULL);
    WITH_LOCK(&journal->queue_lock);
    g_array_remove_range(journal->queue, 0, (unsigned)(position - journal->committed));
    journal->committed = journal->secured = position;
    return true;
}
