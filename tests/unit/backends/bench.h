/* A backend on a folder of its own, and ways to call it and wait. The folder is the current one. */
#pragma once

#include "backends/sftp/protocol.h"
#include "backends/sftp/sftp.h"
#include "base/lock.h"
#include "tests/unit/backends/go_between.h"
#include "tests/unit/unit.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Long enough never to pass by accident, and short enough to be waited for. */
#define LONG_TIMEOUT 60
#define SHORT_TIMEOUT 1.0

extern struct backend *backend;
extern char *bench_folder;

/* The reply to the call that was last awaited. */
extern struct backend_reply last;

/* A test case whose tests each get an empty folder. */
TCase *bench_case(Suite *suite, const char *name);

/* Frees the backend, empties the folder and resets the script. */
void bench_reset(void);

/* Makes `backend`, on the bench's folder and with one connection unless `settings` say otherwise.
 */
void bench_make_sftp(struct sftp_settings settings);
void bench_start(void);
void bench_start_sftp(struct sftp_settings settings);

struct backend_state bench_state(void);

struct call;

struct backend_done later(struct call **call);
int await(struct call *call);

/* Submits an operation, and gives its call or its error. */
#define SUBMIT(op, ...)                                                                            \
    ({                                                                                             \
        struct call *submitted;                                                                    \
        backend->ops->op(backend, __VA_ARGS__, later(&submitted));                                 \
        submitted;                                                                                 \
    })
#define CALL(op, ...) await(SUBMIT(op, __VA_ARGS__))
#define EXPECT(error, op, ...) expect_error(CALL(op, __VA_ARGS__), error, #op, __LINE__)
#define MUST(op, ...) EXPECT(0, op, __VA_ARGS__)
#define AWAIT(error, call) expect_error(await(call), error, #call, __LINE__)
void expect_error(int error, int expected, const char *what, int line);

/* Changes the script, or reads from it. */
#define SCRIPT(expression)                                                                         \
    ({                                                                                             \
        WITH_LOCK(&script_lock);                                                                   \
        script.expression;                                                                         \
    })

#define WAIT_UNTIL(condition)                                                                      \
    while (!(condition))                                                                           \
    g_usleep(1000)

/* Opens, and expects that to work. A new file gets mode 0644. */
struct backend_file *must_open(const char *path, int flags);
/* Opens and closes, and gives the open's error. */
int try_open(const char *path, int flags, uint32_t mode);

/* In `last`. NULL if it is not there. */
const struct backend_entry *listed(const char *name);

/* These go to the folder itself. */
void put_file(const char *path, const char *text);
void append_to_file(const char *path, const char *text);
bool file_holds(const char *path, const void *data, size_t length);
bool file_is(const char *path, const char *text);
struct stat status_of(const char *path);
bool exists(const char *path);
unsigned count_entries(const char *path);

/* The same for every call, and for the caller to free. */
uint8_t *noise(size_t length);
