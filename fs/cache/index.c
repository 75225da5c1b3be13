#include "fs/cache/index.h"

#include "base/io.h"
#include "base/log.h"
#include "fs/cache/database.h"
#include "fs/cache/folder.h"
#include "fs/cache/index_batch.h"
#include "fs/cache/marker.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

struct index {
    char *path; /* NULL if there is no folder */
    char *remote;
    sqlite3 *db; /* NULL while it cannot be opened */
};

static const char settings_sql[] = "PRAGMA auto_vacuum = FULL;"
                                   "PRAGMA journal_mode = WAL;"
                                   "PRAGMA synchronous = FULL;"
                                   "PRAGMA wal_autocheckpoint = 256;"
                                   "PRAGMA journal_size_limit = 1048576;";

/* SQLite does not notice a changed byte within a row, so each row has a `seal` over its values. */
static const char schema_sql[] =
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID;"
    "CREATE TABLE nodes (number INTEGER PRIMARY KEY, mode, uid, gid, links, flags, size,"
    " remote_mtime, remote_mtime_nsec, mtime, mtime_nsec, atime, atime_nsec, ctime, ctime_nsec,"
    " key, copy_id, copy_is_guess, seconds, doubted_since, first_byte, target, sums, seal);"
    "CREATE TABLE entries (parent INTEGER, name BLOB, number INTEGER, seal INTEGER,"
    " PRIMARY KEY (parent, name)) WITHOUT ROWID;"
    "PRAGMA user_version = " G_STRINGIFY(CACHE_FORMAT) ";";

static const char *const verb_sql[INDEX_VERBS] = {
    [INDEX_PUT_NODE] =
        "REPLACE INTO nodes VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
    [INDEX_DELETE_NODE] = "DELETE FROM nodes WHERE number = ?",
    [INDEX_PUT_ENTRY] = "REPLACE INTO entries VALUES (?,?,?,?)",
    [INDEX_DELETE_ENTRY] = "DELETE FROM entries WHERE parent = ? AND name = ?",
};

/* The columns of `nodes`: first the integers, then these. */
enum {
    NODE_INTEGERS = 18,
    COLUMN_SECONDS = NODE_INTEGERS,
    COLUMN_DOUBTED,
    COLUMN_FIRST_BYTE,
    COLUMN_TARGET,
    COLUMN_SUMS,
    COLUMN_SEAL,
};

struct node_integers {
    int64_t at[NODE_INTEGERS];
};

static struct node_integers pack(const struct index_node *node)
{
    return (struct node_integers){
        {(int64_t)node->number, node->mode, node->uid, node->gid, node->links, node->flags,
         (int64_t)node->size, node->remote_mtime.tv_sec, node->remote_mtime.tv_nsec,
         node->mtime.tv_sec, node->mtime.tv_nsec, node->atime.tv_sec, node->atime.tv_nsec,
         node->ctime.tv_sec, node->ctime.tv_nsec, (int64_t)node->key, (int64_t)node->copy_id,
         node->copy_is_guess}};
}

static struct index_node unpack(const int64_t *at)
{
    return (struct index_node){
        .number = at[0],
        .mode = (uint32_t)at[1],
        .uid = (uint32_t)at[2],
        .gid = (uint32_t)at[3],
        .links = (uint32_t)at[4],
        .flags = (uint32_t)at[5],
        .size = at[6],
        .remote_mtime = {at[7], at[8]},
        .mtime = {at[9], at[10]},
        .atime = {at[11], at[12]},
        .ctime = {at[13], at[14]},
        .key = at[15],
        .copy_id = at[16],
        .copy_is_guess = at[17] != 0,
    };
}

static int64_t seal_node(const struct index_node *node)
{
    struct node_integers integers = pack(node);
    for (int i = 0; i < NODE_INTEGERS; i++)
        integers.at[i] = GINT64_TO_LE(integers.at[i]);
    uint64_t seal = XXH3_64bits(&integers, sizeof integers);
    if (node->target)
        seal = XXH3_64bits_withSeed(node->target, strlen(node->target), seal);
    return (int64_t)seal;
}

static int64_t seal_entry(uint64_t parent, const char *name, uint64_t number)
{
    return (int64_t)(XXH3_64bits_withSeed(name, strlen(name), parent) ^ number);
}

static void bind_name(sqlite3_stmt *statement, int position, const char *name)
{
    sqlite3_bind_blob64(statement, position, name, name ? strlen(name) : 0, SQLITE_STATIC);
}

static GBytes *read_fact(const struct index *index, const char *name)
{
    g_autoptr(sqlite3_stmt) query =
        database_prepare(index->db, "SELECT value FROM facts WHERE name = ?");
    if (!query)
        return NULL;
    sqlite3_bind_text(query, 1, name, -1, SQLITE_STATIC);
    if (sqlite3_step(query) != SQLITE_ROW)
        return NULL;
    const void *value = sqlite3_column_blob(query, 0);
    return g_bytes_new(value, sqlite3_column_bytes(query, 0));
}

static int write_fact(const struct index *index, const char *name, const void *value, size_t length)
{
    g_autoptr(sqlite3_stmt) statement =
        database_prepare(index->db, "REPLACE INTO facts VALUES (?, ?)");
    if (!statement)
        return -EBADMSG;
    sqlite3_bind_text(statement, 1, name, -1, SQLITE_STATIC);
    sqlite3_bind_blob64(statement, 2, value, length, SQLITE_STATIC);
    return database_step(statement);
}

static void disconnect(struct index *index)
{
    sqlite3_close(index->db);
    index->db = NULL;
}

/* Replaces the files with an empty index, in a transaction that is left open. */
static int start_afresh(struct index *index)
{
    disconnect(index);
    database_move(index->path, NULL);
    int error = database_open(index->path, &index->db);
    if (!error)
        error = database_run(index->db, settings_sql);
    if (!error)
        error = database_run(index->db, "BEGIN");
    if (!error)
        error = database_run(index->db, schema_sql);
    return error ? error : write_fact(index, "remote", index->remote, strlen(index->remote));
}

static long read_format(const struct index *index)
{
    g_autoptr(sqlite3_stmt) query = database_prepare(index->db, "PRAGMA user_version");
    return query && sqlite3_step(query) == SQLITE_ROW ? sqlite3_column_int(query, 0) : 0;
}

/* From the file's header, since SQLite would make a log beside a file that it only reads. */
static long peek_format(const struct index *index)
{
    static const char magic[] = "SQLite format 3";
    struct {
        char magic[sizeof magic];
        char others[44];
        int32_t user_version;
    } header;
    auto_fd fd = open(index->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    bool is_sqlite = fd >= 0 && io_read_at(fd, &header, sizeof header, 0) == 0 &&
                     memcmp(header.magic, magic, sizeof magic) == 0;
    return is_sqlite ? GINT32_FROM_BE(header.user_version) : 0;
}

/* Leaves the index disconnected if it is missing or damaged. */
static int open_existing(struct index *index, const char *folder, struct problem *problem)
{
    if (access(index->path, F_OK) != 0)
        return 0;
    long format = peek_format(index);
    if (format > CACHE_FORMAT)
        return marker_refuse_format(folder, format, problem);
    format = database_open(index->path, &index->db) == 0 ? read_format(index) : 0;
    g_autoptr(GBytes) remote = read_fact(index, "remote");
    if (format > CACHE_FORMAT) {
        sqlite3_db_config(index->db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
        return marker_refuse_format(folder, format, problem);
    }
    if (format == CACHE_FORMAT && remote) {
        g_autofree char *theirs =
            g_strndup(g_bytes_get_data(remote, NULL), g_bytes_get_size(remote));
        if (g_strcmp0(theirs, index->remote) == 0 && database_run(index->db, settings_sql) == 0)
            return 0;
        if (theirs && strcmp(theirs, index->remote) != 0 &&
            marker_check(folder, index->remote, NULL) != 0)
            return marker_refuse_remote(folder, theirs, problem);
    }
    log_warning("the index in %s cannot be read; the cache starts empty", folder);
    disconnect(index);
    return 0;
}

int index_open(const char *folder, const char *remote, struct index **index,
               struct problem *problem)
{
    struct index *opened = g_new0(struct index, 1);
    opened->path = folder ? g_build_filename(folder, INDEX_NAME, NULL) : NULL;
    opened->remote = g_strdup(remote);
    int error = folder ? open_existing(opened, folder, problem) : 0;
    if (error)
        index_free(opened);
    else
        *index = opened;
    return error;
}

void index_free(struct index *index)
{
    if (!index)
        return;
    disconnect(index);
    g_free(index->remote);
    g_free(index->path);
    g_free(index);
}

static bool read_node(sqlite3_stmt *row, const struct index_reader *reader)
{
    int64_t integers[NODE_INTEGERS];
    for (int i = 0; i < NODE_INTEGERS; i++)
        integers[i] = sqlite3_column_int64(row, i);
    struct index_node node = unpack(integers);
    node.seconds = sqlite3_column_double(row, COLUMN_SECONDS);
    node.doubted_since = sqlite3_column_double(row, COLUMN_DOUBTED);
    node.first_byte = sqlite3_column_double(row, COLUMN_FIRST_BYTE);
    node.target = (const char *)sqlite3_column_text(row, COLUMN_TARGET);
    node.sums = sqlite3_column_blob(row, COLUMN_SUMS);
    node.sums_length = sqlite3_column_bytes(row, COLUMN_SUMS);
    if (seal_node(&node) != sqlite3_column_int64(row, COLUMN_SEAL))
        return false;
    reader->node(reader->context, &node);
    return true;
}

static bool read_entry(sqlite3_stmt *row, const struct index_reader *reader)
{
    uint64_t parent = sqlite3_column_int64(row, 0);
    const char *name = (const char *)sqlite3_column_text(row, 1);
    uint64_t number = sqlite3_column_int64(row, 2);
    if (!name || seal_entry(parent, name, number) != sqlite3_column_int64(row, 3))
        return false;
    reader->entry(reader->context, parent, name, number);
    return true;
}

static int read_rows(const struct index *index, const char *sql,
                     bool (*read_row)(sqlite3_stmt *row, const struct index_reader *reader),
                     const struct index_reader *reader)
{
    g_autoptr(sqlite3_stmt) query = database_prepare(index->db, sql);
    if (!query)
        return -EBADMSG;
    int status;
    while ((status = sqlite3_step(query)) == SQLITE_ROW) {
        if (!read_row(query, reader))
            return -EBADMSG;
    }
    return database_errno(status);
}

int index_read(struct index *index, const struct index_reader *reader)
{
    if (!index->db)
        return -ENOENT;
    int error = read_rows(index, "SELECT * FROM nodes", read_node, reader);
    if (!error)
        error = read_rows(index, "SELECT * FROM entries", read_entry, reader);
    if (error) {
        log_warning("%s is damaged; what cannot be read from it will be fetched again",
                    index->path);
        disconnect(index);
    }
    return error;
}

GBytes *index_read_policy(struct index *index)
{
    return read_fact(index, "policy");
}

static void bind_node(sqlite3_stmt *statement, const struct index_node *node)
{
    struct node_integers integers = pack(node);
    for (int i = 0; i < NODE_INTEGERS; i++)
        sqlite3_bind_int64(statement, 1 + i, integers.at[i]);
    sqlite3_bind_double(statement, 1 + COLUMN_SECONDS, node->seconds);
    sqlite3_bind_double(statement, 1 + COLUMN_DOUBTED, node->doubted_since);
    sqlite3_bind_double(statement, 1 + COLUMN_FIRST_BYTE, node->first_byte);
    bind_name(statement, 1 + COLUMN_TARGET, node->target);
    sqlite3_bind_blob64(statement, 1 + COLUMN_SUMS, node->sums_length ? node->sums : NULL,
                        node->sums_length, SQLITE_STATIC);
    sqlite3_bind_int64(statement, 1 + COLUMN_SEAL, seal_node(node));
}

static void bind_change(sqlite3_stmt *statement, const struct index_change *change)
{
    if (change->verb == INDEX_DELETE_NODE) {
        sqlite3_bind_int64(statement, 1, (int64_t)change->number);
        return;
    }
    sqlite3_bind_int64(statement, 1, (int64_t)change->parent);
    bind_name(statement, 2, change->name);
    if (change->verb == INDEX_PUT_ENTRY) {
        sqlite3_bind_int64(statement, 3, (int64_t)change->number);
        sqlite3_bind_int64(statement, 4, seal_entry(change->parent, change->name, change->number));
    }
}

static int write_changes(const struct index *index, const struct index_batch *batch)
{
    sqlite3_stmt *statements[INDEX_VERBS];
    for (int verb = 0; verb < INDEX_VERBS; verb++)
        statements[verb] = database_prepare(index->db, verb_sql[verb]);

    int error = 0;
    unsigned nodes = 0;
    for (unsigned i = 0; i < batch->changes->len && !error; i++) {
        const struct index_change *change = &g_array_index(batch->changes, struct index_change, i);
        sqlite3_stmt *statement = statements[change->verb];
        if (change->verb == INDEX_PUT_NODE)
            bind_node(statement, &g_array_index(batch->nodes, struct index_node, nodes++));
        else
            bind_change(statement, change);
        error = database_step(statement);
    }
    for (int verb = 0; verb < INDEX_VERBS; verb++)
        sqlite3_finalize(statements[verb]);
    return error;
}

static bool is_in_transaction(const struct index *index)
{
    return index->db && !sqlite3_get_autocommit(index->db);
}

static int begin(struct index *index, bool whole)
{
    if (!whole)
        return index->db ? database_run(index->db, "BEGIN") : -ENOENT;
    /* A sound file is emptied within the transaction, so that a crash does not lose the pins. */
    if (index->db && database_run(index->db, "BEGIN; DELETE FROM nodes; DELETE FROM entries") == 0)
        return 0;
    return index->path ? start_afresh(index) : -ENOENT;
}

int index_write(struct index *index, const struct index_batch *batch)
{
    int error = is_in_transaction(index) ? 0 : begin(index, batch->whole);
    if (!error)
        error = write_changes(index, batch);
    if (!error && batch->policy)
        error = write_fact(index, "policy", g_bytes_get_data(batch->policy, NULL),
                           g_bytes_get_size(batch->policy));
    if (error)
        disconnect(index);
    return error;
}

int index_commit(struct index *index)
{
    int error = is_in_transaction(index) ? database_run(index->db, "COMMIT") : 0;
    if (error)
        disconnect(index);
    return error;
}

void index_roll_back(struct index *index)
{
    if (is_in_transaction(index) && database_run(index->db, "ROLLBACK") != 0)
        disconnect(index);
}

uint64_t index_size(const struct index *index)
{
    return index->path ? database_size(index->path) : 0;
}
