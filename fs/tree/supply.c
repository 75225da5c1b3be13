/* Gets a file's bytes on their way, finds them room in the cache, and prices them. */
#include "fs/tree/file.h"

#include "base/clock.h"
#include "fs/tree/prefetch.h"
#include "fs/tree/rules.h"
#include "fs/tree/standby.h"
#include "fs/tree/writeback/debt.h"

#include <fcntl.h>
#include <math.h>
#include <xxhash.h>

/* A file up to this size shares the connection for metadata, where nothing queues ahead of it. */
#define PROMPT_FILE (UINT64_C(256) << 10)

/*
 * SFTP's times are whole seconds, so a second change within the second of the first leaves no
 * trace. The clocks may differ by this much, so any fetch this near the mtime may have been in it.
 */
#define DOUBT_SECONDS 60.0
/* A fetch this long after another of the same version is surely past that version's second. */
#define SETTLED_SECONDS 1.1

struct supply_errand {
    struct errand errand;
    struct file *file;
    struct remote *remote;
};

static double time_of_day(void)
{
    struct timespec now = clock_wall();
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

uint64_t supply_key(struct node *node)
{
    if (node->key == 0) {
        uint64_t parts[] = {node->number, node->version.size, node->version.mtime.tv_sec,
                            node->version.mtime.tv_nsec};
        node->key = XXH3_64bits(parts, sizeof parts) >> 1 | 1;
    }
    return node->key;
}

struct price supply_price(const struct tree *tree, const struct node *node, uint64_t size)
{
    const struct meter *meter = &tree->transfer.meter;
    double seconds = node->seconds > 0 ? node->seconds : meter_predict(meter, size);
    switch (rules_cost(tree, node)) {
    case COST_UNIFORM:
        return (struct price){seconds, 1};
    case COST_SIZE:
        return (struct price){seconds, (double)cache_charge(size)};
    case COST_LATENCY:
        return (struct price){seconds,
                              node->first_byte > 0 ? node->first_byte : meter_predict(meter, 0)};
    default:
        return (struct price){seconds, seconds};
    }
}

static struct price reprice(struct tree *tree, struct node *node)
{
    struct price price = supply_price(tree, node, node->version.size);
    if (node->copy)
        cache_reprice(tree->cache, node->copy, price.cost);
    node_mark_unsaved(tree, node);
    return price;
}

void supply_estimate(struct tree *tree, struct node *node)
{
    node->seconds = (float)meter_predict(&tree->transfer.meter, node->version.size);
    node->first_byte = (float)meter_predict(&tree->transfer.meter, 0);
    reprice(tree, node);
}

static void take_measurement(struct file *file)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    const struct meter *meter = &tree->transfer.meter;
    struct content_timing timing = content_get_timing(file->content);
    node->seconds = (float)meter_damp(meter, node->version.size, timing.whole, node->seconds);
    node->first_byte = (float)meter_damp(meter, 0, timing.first_byte, node->first_byte);
    struct price price = reprice(tree, node);
    ledger_settle(cache_ledger(tree->cache), file->ticket, &price);
    file->ticket = 0;
}

static void on_wanted(void *owner)
{
    if (!((struct file *)owner)->resuming) /* the policy has not heard of the open yet */
        supply_admit(owner, CLAIM_REQUESTED);
}

static void on_filled(void *owner, int error)
{
    struct file *file = owner;
    struct node *node = file->node;
    file_visit(file->tree, node);
    file->error = error;
    /* Guesses travel in crowds, so the time of any one of them says little. */
    if (!error && node->copy && file->guessed && node->seconds == 0)
        supply_estimate(file->tree, node);
    else if (!error && node->copy && !file->guessed)
        take_measurement(file);
    if (!error && node->copy)
        standby_keep(file->tree, node, content_remote(file->content));
    node_mark_unsaved(file->tree, node);
    file_leave(file);
}

static void on_changed(void *owner)
{
    struct file *file = owner;
    struct node *node = file->node;
    file_visit(file->tree, node);
    cache_drop(file->tree->cache, node->copy);
    node_expire(file->tree, node);
    node->pages++;
    file_leave(file);
}

struct content *supply_content_from(struct file *file, struct copy *copy)
{
    static const struct content_hooks hooks = {on_wanted, on_filled, on_changed};
    struct node *node = file->node;
    if (!file->content) {
        struct version version = {copy ? copy->size : node->version.size, node->version.mtime};
        file->content = content_new(&file->tree->transfer, version, node->scattered, &hooks, file);
        if (copy)
            content_use_copy(file->content, copy);
    }
    return file->content;
}

struct content *supply_content(struct file *file)
{
    return supply_content_from(file, copy_is_whole(file->node->copy) ? file->node->copy : NULL);
}

bool supply_is_ready(const struct file *file)
{
    if (file->draft || (file->node->sizeless && file->reader))
        return true;
    if (!file->content)
        return copy_is_whole(file->node->copy);
    return !content_is_outdated(file->content) &&
           (content_copy(file->content) || content_remote(file->content));
}

static void note_fetch_time(struct node *node)
{
    double now = time_of_day();
    bool recent = node->doubted_since == 0 && node->version.size > 0 &&
                  fabs(now - (double)node->version.mtime.tv_sec) < DOUBT_SECONDS;
    if (recent || node->timeless)
        node->doubted_since = now;
    else if (node->doubted_since > 0 && now - node->doubted_since >= SETTLED_SECONDS)
        node->doubted_since = -1;
}

void supply_doubt(struct node *node)
{
    node->doubted_since = 1; /* longer ago than any timeout */
}

void supply_resolve_doubt(struct tree *tree, struct node *node)
{
    if (node->doubted_since <= 0 || !copy_is_whole(node->copy) || file_has_writers(node) ||
        node->debt || fabs(time_of_day() - node->doubted_since) < tree->settings->attr_timeout ||
        transfer_backend_state(&tree->transfer).link != BACKEND_LINK_UP)
        return;
    /* It stays the same node, or its readers would miss what is written to it from here on. */
    file_forget_bytes(tree, node);
}

void supply_admit(struct file *file, enum claim claim)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    struct content *content = file->content;
    if (!content || content_copy(content) || !content_remote(content) ||
        content_is_outdated(content) || !node->entries || node->copy || node->sizeless ||
        rules_exclude(tree, node))
        return;
    double cost = supply_price(tree, node, node->version.size).cost;
    node->copy = cache_admit(tree->cache, supply_key(node), node->version.size, cost, claim, node);
    file->error = node->copy ? 0 : -ENOSPC;
    if (!node->copy)
        return;
    cache_pin(tree->cache, node->copy, rules_pin(tree, node));
    note_fetch_time(node);
    content_fill(content, node->copy);
}

void supply_attach(struct file *file, struct remote *remote, const struct backend_reply *reply)
{
    struct node *node = file->node;
    node->ask_access = false;
    if (node->sizeless && !file->reader)
        file->reader = remote_share(remote);
    if (supply_is_ready(file))
        return;
    if (file->content && content_is_outdated(file->content))
        file_close_content(file);
    content_use_remote(supply_content(file), remote, reply);
}

static void take_opened(struct supply_errand *supply, const struct backend_reply *reply)
{
    struct file *file = supply->file;
    struct node *node = file->node;
    /* One name of several may have been given to another file. */
    bool is_doubtful = node->entries->next && !node->debt && attr_is_news(node, &reply->attr);
    if (is_doubtful)
        node_expire(file->tree, node);
    else
        attr_take(file->tree, node, &reply->attr);
    if (is_doubtful || !node->entries) {
        supply->errand.call.error = -ESTALE;
        return;
    }
    if (reply->attr.known && !node->entries->next)
        node->entries->checked_at = supply->errand.asked_at;
    supply_attach(file, supply->remote, reply);
    if (file->admit)
        supply_admit(file, file->claim);
}

static void opened(struct errand *errand, const struct backend_reply *reply)
{
    struct supply_errand *supply = (struct supply_errand *)errand;
    struct file *file = supply->file;
    struct node *node = file->node;
    meter_note_trip(&errand->tree->transfer.meter, reply);
    if (reply->error == -ENOENT || reply->error == -ENOTDIR || reply->error == -EISDIR ||
        (!reply->error && reply->attr.known & BACKEND_MODE && !S_ISREG(reply->attr.mode))) {
        node_expire(errand->tree, node);
        errand->call.error = -ESTALE; /* which makes the kernel look the name up again */
    } else if (!reply->error && node->entries && !file->draft &&
               !errand_is_overtaken(errand, node) && !node_owes_bytes(node)) {
        take_opened(supply, reply);
    }
    if (errand->call.error)
        file->error = errand->call.error;
    file->opening = NULL;
    file->admit = false;
    remote_release(supply->remote);
    file_leave(file);
}

void supply_start(struct file *file)
{
    struct node *node = file->node;
    struct supply_errand *supply =
        errand_new(file->tree, sizeof *supply, node->entries, NULL, opened);
    bool prompt = !file->admit && node->version.size <= PROMPT_FILE;
    supply->file = file_visit(file->tree, node);
    supply->remote = remote_open(&supply->errand.call, supply->errand.path, O_RDONLY, 0,
                                 prompt ? BACKEND_PROMPT : BACKEND_BULK);
    file->opening = &supply->errand.call;
    call_release(file->opening);
}

bool supply_fetch(struct file *file, enum claim claim)
{
    struct node *node = file->node;
    if (!node->entries || file->draft || node->changing || !errand_may_start(node->entries))
        return false;
    file->error = 0;
    if (file->opening || !supply_is_ready(file)) {
        file->admit = true;
        file->claim = claim;
        if (!file->opening)
            supply_start(file);
    } else if (!node->copy) {
        supply_admit(file, claim);
    } else if (file->content && !copy_is_whole(node->copy)) {
        content_hurry(file->content); /* which also goes on after a failure */
    }
    return true;
}

void supply_request(struct file *file, const struct caller *caller)
{
    struct tree *tree = file->tree;
    struct node *node = file->node;
    struct ledger *ledger = cache_ledger(tree->cache);
    uint64_t size = file_size(node);
    bool hit = node->copy != NULL;
    bool guessed = hit && node->copy->guessed_at != 0;
    struct price price = supply_price(tree, node, size);
    if (hit)
        price.cost = node->copy->cost;

    tree->hits += hit;
    tree->misses += !hit;
    tree->seconds_saved += copy_is_whole(node->copy) ? price.seconds : 0;
    if (guessed)
        node_mark_unsaved(tree, node);
    if (!hit && file->handles.length == 0)
        node->pages++; /* so that reads reach us, and the file can earn a copy */

    bool estimated = !hit && file->content && !file->ticket;
    g_autofree char *path = ledger_wants_paths(ledger) ? node_path(node) : NULL;
    cache_request(tree->cache, supply_key(node), size, price.cost);
    uint64_t ticket = ledger_enter(ledger, node->key, cache_charge(size), price, estimated, path);
    if (estimated)
        file->ticket = ticket;

    if (!file->draft && !node->sizeless) {
        supply_content(file);
        if (size <= SMALL_FILE || (!hit && rules_pin(tree, node)))
            supply_admit(file, CLAIM_REQUESTED);
        content_hurry(file->content);
    }
    prefetch_note_open(tree, caller, node, !hit, guessed);
}
