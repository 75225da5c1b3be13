#include "base/log.h"
#include "cli/landlordctl/command.h"
#include "cli/landlordctl/views.h"
#include "cli/output/exit.h"

#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define WATCH_SECONDS 1
#define CLEAR_SCREEN "\033[H\033[J"

static const struct request status_request = {.command = REQUEST_STATUS};

/* One mount that does not answer must not hide the others. */
static json_object *status_or_error(const struct mounted *mount)
{
    struct problem problem;
    json_object *status = NULL;
    if (control_ask(mount, &status_request, command_collector(NULL), &status, &problem) == 0)
        return status;
    status = json_object_new_object();
    json_put_text(status, "mountpoint", mount->point);
    json_put_text(status, "remote", mount->source);
    json_put_text(status, "error", problem.text);
    return status;
}

static int gather_all(json_object *statuses, struct problem *problem)
{
    g_autoptr(GPtrArray) mounts = NULL;
    int error = mounts_read(&mounts, problem);
    if (error)
        return error;
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    for (unsigned i = 0; i < mounts->len; i++) {
        const struct mounted *mount = mounts->pdata[i];
        if (mount->is_ours && strcmp(mount->root, "/") == 0 &&
            g_hash_table_add(seen, mount->device))
            json_object_array_add(statuses, status_or_error(mount));
    }
    return 0;
}

/* `path` is NULL for all mounts. */
static int gather(const char *path, json_object *statuses, struct problem *problem)
{
    if (!path)
        return gather_all(statuses, problem);
    json_object *status = NULL;
    int error = command_ask(path, &status_request, command_collector(NULL), &status, problem);
    if (!error)
        json_object_array_add(statuses, status);
    return error;
}

static void show(const struct invocation *invocation, json_object *statuses, json_object *earlier)
{
    json_object *only = invocation->count ? json_object_array_get_idx(statuses, 0) : NULL;
    if (invocation->watch && !invocation->json) {
        if (isatty(STDOUT_FILENO) && g_strcmp0(g_getenv("TERM"), "dumb") != 0)
            fputs(CLEAR_SCREEN, stdout);
        else if (earlier)
            putchar('\n');
    }
    if (invocation->prometheus)
        view_metrics(statuses);
    else if (invocation->json)
        json_print(only ? only : statuses, invocation->watch);
    else if (only)
        view_details(only, earlier ? json_object_array_get_idx(earlier, 0) : NULL);
    else
        view_summaries(statuses);
}

int command_status(const struct invocation *invocation)
{
    if (invocation->prometheus && (invocation->json || invocation->watch)) {
        log_error("--prometheus goes with neither --json nor --watch; keep one of them");
        return EXIT_USAGE;
    }
    g_autoptr(json_object) earlier = NULL;
    for (;;) {
        struct problem problem;
        g_autoptr(json_object) statuses = json_object_new_array();
        if (gather(invocation->operands[0], statuses, &problem) != 0)
            return command_fail(&problem);
        show(invocation, statuses, earlier);
        if (!invocation->watch || fflush(stdout) != 0)
            return EXIT_SUCCESS;
        json_object_put(earlier);
        earlier = g_steal_pointer(&statuses);
        sleep(WATCH_SECONDS);
    }
}
