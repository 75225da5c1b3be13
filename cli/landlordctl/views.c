#include "cli/landlordctl/views.h"

#include "base/text.h"
#include "cli/landlordctl/command.h"
#include "cli/output/table.h"

#include <inttypes.h>
#include <math.h>
#include <string.h>

/* With these, a status still fits on a screen of 24 lines. */
#define MOST_TRANSFERS 8

static struct units_text size_of(json_object *object, const char *key)
{
    return units_size(json_get_count(object, key));
}

static struct units_text time_of(json_object *object, const char *key)
{
    return units_duration(json_get_number(object, key));
}

/* The field's name is the plural. */
static struct units_text count_of(json_object *object, const char *key, const char *one)
{
    return units_count(json_get_count(object, key), one, key);
}

static struct units_text percent(uint64_t part, uint64_t whole)
{
    struct units_text result = {"-"};
    if (whole > 0)
        g_snprintf(result.text, sizeof result.text, "%.0f%%",
                   floor(100 * (double)part / (double)whole));
    return result;
}

static struct units_text hit_rate(json_object *status)
{
    uint64_t hits = json_get_count(status, "hits");
    return percent(hits, hits + json_get_count(status, "misses"));
}

static void add_text(struct table *table, json_object *object, const char *key)
{
    g_autofree char *text = json_dup_text(object, key);
    table_cell(table, "%s", text ? text : "");
}

static void add_link(struct table *table, json_object *status)
{
    g_autoptr(GString) line = g_string_new(command_word(status, "link"));
    double bandwidth = json_get_number(status, "bandwidth");
    uint64_t connections = json_get_count(status, "connections");
    uint64_t reconnects = json_get_count(status, "reconnects");
    if (connections)
        g_string_append_printf(line, ", %s",
                               units_count(connections, "connection", "connections").text);
    if (json_get_number(status, "latency") > 0)
        g_string_append_printf(line, ", %s round trip", time_of(status, "latency").text);
    if (bandwidth > 0 && bandwidth < 0x1p63)
        g_string_append_printf(line, ", %s/s", units_size((uint64_t)bandwidth).text);
    if (reconnects)
        g_string_append_printf(line, ", %s",
                               units_count(reconnects, "reconnect", "reconnects").text);
    table_cells(table, "Link", line->str, NULL);
}

static void add_cache(struct table *table, json_object *status)
{
    const char *policy = command_word(status, "policy");
    const char *following = command_word(status, "following");
    bool follows = strcmp(policy, following) != 0;
    table_cell(table, "Policy");
    table_cell(table, "%s%s%s, cost=%s", policy, follows ? ", following " : "",
               follows ? following : "", command_word(status, "cost_mode"));
    table_cell(table, "Cache");
    table_cell(
        table, "%s of %s (%s) in %s, %s pinned; index %s", size_of(status, "cache_used").text,
        size_of(status, "cache_size").text,
        percent(json_get_count(status, "cache_used"), json_get_count(status, "cache_size")).text,
        count_of(status, "copies", "copy").text, size_of(status, "cache_pinned").text,
        size_of(status, "index_size").text);
    table_cell(table, "Folder");
    add_text(table, status, "cache_dir");
}

static void add_counters(struct table *table, json_object *status)
{
    table_cell(table, "Requests");
    table_cell(table, "%s (%s), %s, %s", count_of(status, "hits", "hit").text,
               hit_rate(status).text, count_of(status, "misses", "miss").text,
               count_of(status, "evictions", "eviction").text);
    table_cell(table, "Time");
    table_cell(table, "%s saved, %s waited, in %s mounted", time_of(status, "seconds_saved").text,
               time_of(status, "seconds_waited").text, time_of(status, "seconds_mounted").text);
    table_cell(table, "Traffic");
    table_cell(table, "%s fetched (%s prefetched, %s of that wasted), %s uploaded",
               size_of(status, "bytes_fetched").text, size_of(status, "bytes_prefetched").text,
               size_of(status, "bytes_wasted").text, size_of(status, "bytes_uploaded").text);
}

static void add_backlog(struct table *table, json_object *status)
{
    uint64_t changes = json_get_count(status, "unsent_changes");
    if (changes == 0 && !json_get_bool(status, "writeback"))
        return;
    table_cell(table, "Unsent");
    if (changes == 0)
        table_cell(table, "nothing");
    else
        table_cell(table, "%s (%s), the oldest from %s ago",
                   units_count(changes, "change", "changes").text,
                   size_of(status, "unsent_bytes").text, time_of(status, "unsent_age").text);
}

/* 0 for what is no array. */
static size_t length_of(json_object *array)
{
    return json_object_is_type(array, json_type_array) ? json_object_array_length(array) : 0;
}

static void print_troubles(json_object *status, const char *key, const char *count_key,
                           const char *heading)
{
    json_object *troubles = json_object_object_get(status, key);
    size_t count = length_of(troubles);
    if (count == 0)
        return;
    g_autoptr(text_table) table = table_new("ll");
    for (size_t i = 0; i < count; i++) {
        json_object *trouble = json_object_array_get_idx(troubles, i);
        g_autofree char *path = json_dup_text(trouble, "path");
        g_autofree char *message = json_dup_text(trouble, "message");
        g_autofree char *kept_as = json_dup_text(trouble, "kept_as");
        table_cell(table, "%s", "");
        table_cell(table, "%s%s%s: %s", path ? path : "", kept_as ? " -> " : "",
                   kept_as ? kept_as : "", message ? message : "");
    }
    printf("\n%s:\n", heading);
    table_print(table, stdout);
    uint64_t all = json_get_count(status, count_key);
    if (all > count)
        printf("  and %" PRIu64 " more\n", all - count);
}

void view_conflicts(json_object *status)
{
    print_troubles(status, "conflicts", "conflict_count", "Conflicts");
}

static struct units_text rate_of(json_object *status, json_object *earlier, const char *key)
{
    double seconds =
        json_get_number(status, "seconds_mounted") - json_get_number(earlier, "seconds_mounted");
    double bytes = json_get_number(status, key) - json_get_number(earlier, key);
    return units_size(seconds > 0 && bytes > 0 ? (uint64_t)fmin(bytes / seconds, 0x1p63) : 0);
}

static void print_transfers(json_object *status)
{
    json_object *files = json_object_object_get(status, "transfers");
    size_t count = length_of(files);
    if (count == 0)
        return;
    size_t shown = MIN(count, MOST_TRANSFERS);
    g_autoptr(text_table) table = table_new("lrrl");
    table_cells(table, "TRANSFER", "DONE", "SIZE", "PATH", NULL);
    for (size_t i = 0; i < shown; i++) {
        json_object *file = json_object_array_get_idx(files, i);
        table_cells(
            table, command_word(file, "state"),
            percent(json_get_count(file, "bytes_present"), json_get_count(file, "size")).text,
            size_of(file, "size").text, NULL);
        add_text(table, file, "path");
    }
    putchar('\n');
    table_print(table, stdout);
    uint64_t all = json_get_count(status, "transfer_count");
    if (all > shown)
        printf("and %" PRIu64 " more\n", all - shown);
}

static void print_last_error(json_object *status)
{
    const char *logged = command_word(status, "last_error");
    if (!*logged)
        return;
    /* The log has escaped it already, and its backslashes are not to be doubled again. */
    g_autofree char *escaped = text_escape(logged);
    g_autoptr(GString) line = g_string_new(escaped);
    g_string_replace(line, "\\\\", "\\", 0);
    printf("\nLast error: %s\n", line->str);
}

void view_details(json_object *status, json_object *earlier)
{
    g_autoptr(text_table) table = table_new("ll");
    table_cell(table, "Mount");
    add_text(table, status, "mountpoint");
    table_cell(table, "Remote");
    add_text(table, status, "remote");
    add_link(table, status);
    add_cache(table, status);
    add_counters(table, status);
    add_backlog(table, status);
    if (earlier) {
        table_cell(table, "Now");
        table_cell(table, "%s/s down, %s/s up", rate_of(status, earlier, "bytes_fetched").text,
                   rate_of(status, earlier, "bytes_uploaded").text);
    }
    table_print(table, stdout);
    print_last_error(status);
    print_troubles(status, "failures", "failure_count", "Refused by the server");
    view_conflicts(status);
    print_transfers(status);
}

void view_summaries(json_object *statuses)
{
    if (json_object_array_length(statuses) == 0) {
        puts("Nothing is mounted with landlordfs.");
        return;
    }
    g_autoptr(text_table) table = table_new("llllrrrrrrl");
    table_cells(table, "MOUNT", "REMOTE", "LINK", "POLICY", "USED", "BUDGET", "HITS", "SAVED",
                "TRANSFERS", "UNSENT", "", NULL);
    for (size_t i = 0; i < json_object_array_length(statuses); i++) {
        json_object *status = json_object_array_get_idx(statuses, i);
        add_text(table, status, "mountpoint");
        add_text(table, status, "remote");
        if (*command_word(status, "error"))
            table_cells(table, "-", "-", "-", "-", "-", "-", "-", "-", NULL);
        else
            table_cells(table, command_word(status, "link"), command_word(status, "policy"),
                        size_of(status, "cache_used").text, size_of(status, "cache_size").text,
                        hit_rate(status).text, time_of(status, "seconds_saved").text,
                        command_word(status, "transfer_count"),
                        command_word(status, "unsent_changes"), NULL);
        add_text(table, status, "error");
    }
    table_print(table, stdout);
}
