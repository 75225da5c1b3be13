#include "base/units.h"
#include "cli/landlordctl/command.h"
#include "cli/landlordctl/views.h"
#include "cli/output/exit.h"
#include "cli/output/progress.h"
#include "fs/control/words.h"

#include <inttypes.h>
#include <stdio.h>

static const struct {
    const char *done;
    const char *skipped;
} reports[] = {
    [TREE_PIN] = {"Pinned", "excluded by a rule"},
    [TREE_UNPIN] = {"Unpinned", "pinned by a rule or a folder"},
    [TREE_FETCH] = {"Fetched", "excluded by a rule"},
    [TREE_EVICT] = {"Evicted", "open or pinned"},
    [TREE_REFRESH] = {"Refreshed", "in use"},
    [TREE_DISCARD] = {"Discarded the changes to", "open, new, or not refused"},
};

struct target {
    const struct mounted *mount;
    char *inside;
};

struct totals {
    uint64_t files, bytes, skipped;
};

static void target_clear(void *target)
{
    g_free(((struct target *)target)->inside);
}

static void show_progress(void *progress, json_object *message)
{
    uint64_t files = json_get_count(message, "files_done");
    uint64_t all_files = json_get_count(message, "files_total");
    uint64_t bytes = json_get_count(message, "bytes_done");
    uint64_t all_bytes = json_get_count(message, "bytes_total");
    double share = all_files ? (double)files / (double)all_files : -1;
    if (all_bytes)
        share = (double)bytes / (double)all_bytes;
    progress_show(progress, share, "%s of %s, %" PRIu64 " of %" PRIu64 " files",
                  units_size(bytes).text, units_size(all_bytes).text, files, all_files);
}

/* One request takes all of a mount's paths, so that they are worked on in parallel. */
static int act_on_mount(const struct mounted *mount, enum tree_action action, const GArray *targets,
                        struct totals *totals, struct problem *problem)
{
    g_autoptr(GPtrArray) paths = g_ptr_array_new();
    for (unsigned i = 0; i < targets->len; i++) {
        const struct target *target = &g_array_index(targets, struct target, i);
        if (target->mount == mount)
            g_ptr_array_add(paths, target->inside);
    }
    if (paths->len == 0)
        return 0;
    g_ptr_array_add(paths, NULL);

    struct request request = {REQUEST_ACT, .paths = (char **)paths->pdata, .action = action};
    struct progress progress = progress_start();
    struct control_listener listener = {.progress = show_progress, .context = &progress};
    g_autoptr(json_object) result = NULL;
    int error = control_ask(mount, &request, listener, &result, problem);
    progress_end(&progress);
    if (error)
        return error;
    totals->files += json_get_count(result, "files_done");
    totals->bytes += json_get_count(result, "bytes_done");
    totals->skipped += json_get_count(result, "files_skipped");
    return 0;
}

static void print_totals(enum tree_action action, const struct totals *totals, bool as_json)
{
    if (as_json) {
        g_autoptr(json_object) object = json_object_new_object();
        json_put_count(object, "files", totals->files);
        json_put_count(object, "bytes", totals->bytes);
        json_put_count(object, "skipped", totals->skipped);
        json_print(object, false);
        return;
    }
    printf("%s %s", reports[action].done, units_count(totals->files, "file", "files").text);
    if (totals->bytes)
        printf(" (%s)", units_size(totals->bytes).text);
    if (totals->skipped)
        printf("; skipped %" PRIu64 " (%s)", totals->skipped, reports[action].skipped);
    puts(".");
}

int command_act(const struct invocation *invocation)
{
    enum tree_action action = words_find(words_for_actions, invocation->command);
    struct problem problem;
    g_autoptr(GPtrArray) mounts = NULL;
    if (mounts_read(&mounts, &problem) != 0)
        return command_fail(&problem);

    g_autoptr(GArray) targets = g_array_new(FALSE, FALSE, sizeof(struct target));
    g_array_set_clear_func(targets, target_clear);
    for (char **path = invocation->operands; *path; path++) {
        struct target target;
        if (mounts_locate(mounts, *path, &target.mount, &target.inside, &problem) != 0)
            return command_fail(&problem);
        g_array_append_val(targets, target);
    }
    struct totals totals = {0};
    for (unsigned i = 0; i < mounts->len; i++) {
        if (act_on_mount(mounts->pdata[i], action, targets, &totals, &problem) != 0)
            return command_fail(&problem);
    }
    print_totals(action, &totals, invocation->json);
    return EXIT_SUCCESS;
}

int command_sync(const struct invocation *invocation)
{
    struct problem problem;
    struct request request = {.command = REQUEST_SYNC};
    struct progress progress = progress_start();
    struct control_listener listener = {.progress = show_progress, .context = &progress};
    g_autoptr(json_object) status = NULL;
    int error = command_ask(invocation->operands[0], &request, listener, &status, &problem);
    progress_end(&progress);
    if (error)
        return command_fail(&problem);
    if (invocation->json)
        json_print(status, false);
    else
        view_conflicts(status);
    return EXIT_SUCCESS;
}
