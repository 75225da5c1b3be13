#include "base/text.h"
#include "cli/landlordctl/command.h"
#include "cli/landlordctl/views.h"

#include <stdio.h>

/* By Prometheus's rules, a counter's name ends in _total. */
static const struct {
    const char *name;
    const char *field;
    const char *help;
} metrics[] = {
    {"connected", "connected", "Whether the link to the server is up."},
    {"connections", "connections", "Open connections to the server."},
    {"reconnects_total", "reconnects", "Times that the link came back."},
    {"server_requests_total", "server_requests", "Requests sent to the server."},
    {"latency_seconds", "latency", "The measured round trip."},
    {"bandwidth_bytes_per_second", "bandwidth", "The measured rate of the link."},
    {"cache_size_bytes", "cache_size", "The budget."},
    {"cache_used_bytes", "cache_used", "The part of the budget that is used."},
    {"cache_pinned_bytes", "cache_pinned", "The part of the budget that is pinned."},
    {"index_size_bytes", "index_size", "The size of the index, which is outside the budget."},
    {"copies", "copies", "Files that have a copy."},
    {"entries", "entries", "Names that the mount knows."},
    {"transfers", "transfer_count", "Files whose bytes are on their way."},
    {"writeback", "writeback", "Whether changes go through the journal."},
    {"unsent_changes", "unsent_changes",
     "Files, folders and links that the server lacks changes to."},
    {"unsent_bytes", "unsent_bytes", "Bytes that wait to be sent."},
    {"unsent_age_seconds", "unsent_age", "The age of the oldest unsent change."},
    {"failures", "failure_count", "Changes that the server refuses."},
    {"conflicts_total", "conflict_count", "Changes that met somebody else's."},
    {"hits_total", "hits", "Opens that found a copy."},
    {"misses_total", "misses", "Opens that found no copy."},
    {"evictions_total", "evictions", "Copies that were evicted."},
    {"fetched_bytes_total", "bytes_fetched", "Bytes of files read from the server."},
    {"uploaded_bytes_total", "bytes_uploaded", "Bytes of files written to the server."},
    {"prefetched_bytes_total", "bytes_prefetched", "Bytes fetched before anybody asked."},
    {"wasted_bytes_total", "bytes_wasted", "Prefetched bytes that were dropped unused."},
    {"waited_seconds_total", "seconds_waited", "Time that programs waited for misses."},
    {"saved_seconds_total", "seconds_saved", "The measured costs of the hits."},
};

static void print_label(json_object *status, const char *key)
{
    g_autofree char *raw = json_dup_text(status, key);
    g_autofree char *text = text_escape(raw ? raw : "");
    printf("%s=\"", key);
    for (const char *at = text; *at; at++) {
        if (*at == '\\' || *at == '"')
            putchar('\\');
        putchar(*at);
    }
    putchar('"');
}

static void print_heading(const char *name, const char *help)
{
    printf("# HELP landlordfs_%s %s\n", name, help);
    printf("# TYPE landlordfs_%s %s\n", name,
           g_str_has_suffix(name, "_total") ? "counter" : "gauge");
}

static void print_sample(const char *name, json_object *status, double value)
{
    printf("landlordfs_%s{", name);
    print_label(status, "mountpoint");
    putchar(',');
    print_label(status, "remote");
    printf("} %.15g\n", value);
}

void view_metrics(json_object *statuses)
{
    size_t count = json_object_array_length(statuses);
    print_heading("up", "Whether the mount answered.");
    for (size_t i = 0; i < count; i++) {
        json_object *status = json_object_array_get_idx(statuses, i);
        print_sample("up", status, !*command_word(status, "error"));
    }
    for (size_t m = 0; m < G_N_ELEMENTS(metrics); m++) {
        print_heading(metrics[m].name, metrics[m].help);
        for (size_t i = 0; i < count; i++) {
            json_object *status = json_object_array_get_idx(statuses, i);
            json_object *value = json_object_object_get(status, metrics[m].field);
            if (value)
                print_sample(metrics[m].name, status, json_object_get_double(value));
        }
    }
}
