#include "fs/control/answers.h"

#include "base/clock.h"
#include "base/log.h"
#include "fs/control/words.h"

#include <math.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* So many of the longest paths, escaped, still fit into a message. */
#define MOST_TRANSFERS 100

/* And beside them, so much JSON each of failures and of conflicts. */
#define MOST_TROUBLE_BYTES 524288

#define PROGRESS_SECONDS 0.1

static const char *type_of(uint32_t mode)
{
    switch (mode & S_IFMT) {
    case S_IFREG:
        return "file";
    case S_IFDIR:
        return "folder";
    case S_IFLNK:
        return "link";
    default:
        return "other";
    }
}

static json_object *describe_file(const struct tree_file *file)
{
    const char *slash = strrchr(file->path, '/');
    json_object *row = json_object_new_object();
    json_put_text(row, "name", slash ? slash + 1 : file->path);
    json_put_text(row, "path", file->path);
    json_put_text(row, "type", type_of(file->mode));
    json_put_text(row, "state", words_for_states[file->state]);
    json_put_bool(row, "pinned", file->pinned);
    json_put_bool(row, "offline", file->offline);
    json_put_count(row, "size", file->size);
    json_put_count(row, "bytes_present", file->present);
    json_put_number(row, "seconds", file->seconds);
    json_put_number(row, "cost", file->cost);
    json_put_number(row, "credit", file->credit);
    return row;
}

static void put_link(json_object *result, const struct tree_status *status)
{
    g_autofree char *trouble = log_last_trouble();
    json_put_bool(result, "connected", status->backend.link == BACKEND_LINK_UP);
    json_put_text(result, "link", words_for_links[status->backend.link]);
    json_put_count(result, "connections", status->backend.connections);
    json_put_count(result, "reconnects", status->backend.reconnects);
    json_put_count(result, "server_requests", status->backend.requests);
    json_put_number(result, "latency", status->latency > 0 ? status->latency : NAN);
    json_put_number(result, "bandwidth", status->bandwidth > 0 ? status->bandwidth : NAN);
    json_object_object_add(result, "last_error", trouble ? json_object_new_string(trouble) : NULL);
}

static void put_cache(json_object *result, const struct tree_status *status)
{
    json_put_text(result, "policy", status->policy);
    json_put_text(result, "following", status->following);
    json_put_text(result, "cost_mode", words_for_costs[status->cost]);
    json_put_count(result, "cache_size", status->cache_size);
    json_put_count(result, "cache_used", status->cache_used);
    json_put_count(result, "cache_pinned", status->cache_pinned);
    json_put_count(result, "index_size", status->index_size);
    json_put_count(result, "copies", status->copies);
    json_put_count(result, "entries", status->entries);
    json_put_count(result, "hits", status->hits);
    json_put_count(result, "misses", status->misses);
    json_put_count(result, "evictions", status->evictions);
    json_put_count(result, "bytes_fetched", status->bytes_fetched);
    json_put_count(result, "bytes_uploaded", status->bytes_uploaded);
    json_put_count(result, "bytes_prefetched", status->bytes_prefetched);
    json_put_count(result, "bytes_wasted", status->bytes_wasted);
    json_put_number(result, "seconds_waited", status->seconds_waited);
    json_put_number(result, "seconds_saved", status->seconds_saved);
}

static json_object *describe_trouble(const struct tree_trouble *trouble)
{
    json_object *row = json_object_new_object();
    json_put_text(row, "path", trouble->path);
    if (trouble->error)
        json_put_text(row, "errno", strerrorname_np(abs(trouble->error)));
    else
        json_put_text(row, "kept_as", trouble->kept_as);
    json_put_text(row, "message", trouble->text);
    return row;
}

static void put_troubles(json_object *result, const GArray *troubles, bool failures)
{
    json_object *rows = json_object_new_array();
    uint64_t count = 0;
    size_t bytes = 0;
    for (unsigned i = 0; i < troubles->len; i++) {
        const struct tree_trouble *trouble = &g_array_index(troubles, struct tree_trouble, i);
        if ((trouble->error != 0) != failures)
            continue;
        count++;
        g_autoptr(json_object) row = describe_trouble(trouble);
        bytes += strlen(json_object_to_json_string(row));
        if (bytes <= MOST_TROUBLE_BYTES)
            json_object_array_add(rows, g_steal_pointer(&row));
    }
    json_put_count(result, failures ? "failure_count" : "conflict_count", count);
    json_object_object_add(result, failures ? "failures" : "conflicts", rows);
}

static void put_backlog(json_object *result, struct tree *tree, const struct tree_status *status)
{
    json_put_bool(result, "writeback", status->writeback);
    json_put_count(result, "unsent_changes", status->unsent_changes);
    json_put_count(result, "unsent_bytes", status->unsent_bytes);
    json_put_number(result, "unsent_age", status->unsent_age);
    g_autoptr(GArray) troubles = tree_troubles(tree);
    put_troubles(result, troubles, true);
    put_troubles(result, troubles, false);
}

static json_object *describe_mount(const struct answers *answers)
{
    struct tree_status status;
    tree_get_status(answers->tree, &status);
    json_object *result = json_object_new_object();
    json_put_text(result, "mountpoint", answers->mountpoint);
    json_put_text(result, "remote", answers->remote);
    json_put_text(result, "cache_dir", answers->cache_dir);
    json_put_text(result, "version", LANDLORDFS_VERSION);
    json_put_count(result, "pid", getpid());
    json_put_number(result, "seconds_mounted", clock_now() - answers->mounted_at);
    put_cache(result, &status);
    put_link(result, &status);
    put_backlog(result, answers->tree, &status);

    g_autoptr(GArray) files = tree_transfers(answers->tree);
    json_object *transfers = json_object_new_array();
    for (unsigned i = 0; i < MIN(files->len, MOST_TRANSFERS); i++)
        json_object_array_add(transfers, describe_file(&g_array_index(files, struct tree_file, i)));
    json_put_count(result, "transfer_count", files->len);
    json_object_object_add(result, "transfers", transfers);
    return result;
}

static const char *remedy_for(int error)
{
    if (backend_is_outage(error))
        return "the server is out of reach, so try again once landlordctl status shows the link up";
    if (error == -ENOTDIR)
        return "name the path without links, which are not followed";
    return "check the path and the account's rights to it";
}

static int list(const struct answers *answers, const struct control_call *call,
                struct problem *problem)
{
    int error = 0;
    for (char **path = call->request.paths; *path && !error; path++) {
        g_autoptr(GArray) files = NULL;
        error = tree_describe(answers->tree, &call->caller, *path, &files);
        if (error)
            return problem_set(problem, error, "%.300s/%.400s: %s; %s", answers->mountpoint, *path,
                               strerror(-error), remedy_for(error));
        for (unsigned i = 0; i < files->len && !error; i++)
            error = channel_reply(&call->channel, "row",
                                  describe_file(&g_array_index(files, struct tree_file, i)));
    }
    return error;
}

struct reporter {
    const struct channel *channel;
    struct tree_progress latest;
    double next_at;
};

static json_object *describe_progress(const struct tree_progress *progress)
{
    json_object *object = json_object_new_object();
    json_put_count(object, "files_done", progress->files_done);
    json_put_count(object, "files_total", progress->files_total);
    json_put_count(object, "files_skipped", progress->files_skipped);
    json_put_count(object, "bytes_done", progress->bytes_done);
    json_put_count(object, "bytes_total", progress->bytes_total);
    return object;
}

static void report_progress(void *context, const struct tree_progress *progress)
{
    struct reporter *reporter = context;
    reporter->latest = *progress;
    /* The work goes on while a suspended client reads nothing. */
    struct pollfd room = {.fd = reporter->channel->fd, .events = POLLOUT};
    if (clock_now() < reporter->next_at || poll(&room, 1, 0) <= 0)
        return;
    reporter->next_at = clock_now() + PROGRESS_SECONDS;
    channel_reply(reporter->channel, "progress", describe_progress(progress));
}

static int act(const struct answers *answers, const struct control_call *call, json_object **result,
               struct problem *problem)
{
    struct reporter reporter = {.channel = &call->channel};
    int error = tree_act(answers->tree, &call->caller, call->request.action,
                         (const char *const *)call->request.paths,
                         (struct tree_watcher){report_progress, &reporter}, problem);
    if (!error)
        *result = describe_progress(&reporter.latest);
    return error;
}

static int send_all(const struct answers *answers, const struct control_call *call,
                    struct problem *problem)
{
    struct reporter reporter = {.channel = &call->channel};
    return tree_sync(answers->tree, &call->caller,
                     (struct tree_watcher){report_progress, &reporter}, problem);
}

static int compare(const struct answers *answers, const struct control_call *call)
{
    g_autoptr(GArray) shadows = tree_compare(answers->tree, call->request.all_sizes);
    struct tree_status status;
    tree_get_status(answers->tree, &status);
    int error = 0;
    for (unsigned i = 0; i < shadows->len && !error; i++) {
        const struct shadow_row *shadow = &g_array_index(shadows, struct shadow_row, i);
        json_object *row = json_object_new_object();
        json_put_text(row, "policy", shadow->policy);
        json_put_count(row, "cache_size", shadow->cache_size);
        json_put_count(row, "requests", shadow->requests);
        json_put_count(row, "misses", shadow->misses);
        json_put_count(row, "miss_bytes", shadow->miss_bytes);
        json_put_number(row, "cost", shadow->cost);
        json_put_bool(row, "in_charge",
                      shadow->cache_size == status.cache_size &&
                          strcmp(shadow->policy, status.policy) == 0);
        json_put_bool(row, "approximate", shadow->approximate);
        error = channel_reply(&call->channel, "row", row);
    }
    return error;
}

static int set(struct answers *answers, const struct request *request, struct problem *problem)
{
    struct policy_choice policy = request->policy;
    bool changes_policy = request->has_policy || request->has_refresh;
    if (changes_policy && !request->has_policy) {
        struct tree_status status;
        tree_get_status(answers->tree, &status);
        int error = policy_parse(status.policy, &policy, problem);
        if (error)
            return error;
    }
    double refresh = request->has_refresh ? request->refresh : answers->refresh;
    if (!isnan(refresh))
        policy.refresh = refresh;
    int error = tree_reconfigure(answers->tree, changes_policy ? &policy : NULL,
                                 request->has_budget ? &request->budget : NULL, problem);
    if (!error && request->has_refresh)
        answers->refresh = refresh;
    return error;
}

static int answer(void *context, const struct control_call *call, json_object **result,
                  struct problem *problem)
{
    struct answers *answers = context;
    int error = 0;
    switch (call->request.command) {
    case REQUEST_ACT:
        return act(answers, call, result, problem);
    case REQUEST_STATUS:
        break;
    case REQUEST_LS:
        error = list(answers, call, problem);
        break;
    case REQUEST_SYNC:
        error = send_all(answers, call, problem);
        break;
    case REQUEST_COMPARE:
        error = compare(answers, call);
        break;
    case REQUEST_SET:
        error = set(answers, &call->request, problem);
        break;
    }
    /* All of these end with the status, as it is after them. */
    if (!error)
        *result = describe_mount(answers);
    return error;
}

struct control_handler answers_handler(struct answers *answers)
{
    return (struct control_handler){answer, answers};
}
