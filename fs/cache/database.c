#include "fs/cache/database.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *const suffixes[] = {"", "-wal", "-shm", "-journal"};

int database_errno(int status)
{
    if (status == SQLITE_OK || status == SQLITE_DONE)
        return 0;
    if (status == SQLITE_FULL)
        return -ENOSPC;
    return status == SQLITE_IOERR || status == SQLITE_CANTOPEN ? -EIO : -EBADMSG;
}

int database_open(const char *path, sqlite3 **db)
{
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX;
    int error = database_errno(sqlite3_open_v2(path, db, flags, NULL));
    /* The folder's lock makes us the only user, and so the log needs no shared memory. */
    return error ? error : database_run(*db, "PRAGMA locking_mode = EXCLUSIVE");
}

int database_run(sqlite3 *db, const char *sql)
{
    return database_errno(sqlite3_exec(db, sql, NULL, NULL, NULL));
}

sqlite3_stmt *database_prepare(sqlite3 *db, const char *sql)
{
    sqlite3_stmt *statement = NULL;
    if (db)
        sqlite3_prepare_v2(db, sql, -1, &statement, NULL);
    return statement;
}

int database_step(sqlite3_stmt *statement)
{
    int error = database_errno(sqlite3_step(statement));
    sqlite3_reset(statement);
    return error;
}

void database_move(const char *path, const char *to)
{
    for (size_t i = 0; i < G_N_ELEMENTS(suffixes); i++) {
        g_autofree char *from = g_strconcat(path, suffixes[i], NULL);
        g_autofree char *destination = to ? g_strconcat(to, suffixes[i], NULL) : NULL;
        if (!destination || rename(from, destination) != 0)
            unlink(from);
    }
}

uint64_t database_size(const char *path)
{
    uint64_t size = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(suffixes); i++) {
        g_autofree char *file = g_strconcat(path, suffixes[i], NULL);
        struct stat info;
        if (stat(file, &info) == 0)
            size += (uint64_t)info.st_size;
    }
    return size;
}
