#include "cli/landlordctl/command.h"

#include "base/log.h"
#include "fs/control/words.h"

#include <math.h>
#include <stdlib.h>

int command_fail(const struct problem *problem)
{
    log_error("%s", problem->text);
    return EXIT_FAILURE;
}

static void collect(void *rows, json_object *row)
{
    if (rows)
        json_object_array_add(rows, json_object_get(row));
}

struct control_listener command_collector(json_object *rows)
{
    return (struct control_listener){.row = collect, .context = rows};
}

int command_ask(const char *path, const struct request *request, struct control_listener listener,
                json_object **result, struct problem *problem)
{
    g_autoptr(GPtrArray) mounts = NULL;
    const struct mounted *mount = NULL;
    g_autofree char *inside = NULL;
    int error = mounts_read(&mounts, problem);
    if (!error)
        error = mounts_locate(mounts, path, &mount, &inside, problem);
    return error ? error : control_ask(mount, request, listener, result, problem);
}

const char *command_word(json_object *object, const char *key)
{
    json_object *value = json_object_object_get(object, key);
    return value ? json_object_get_string(value) : "";
}

struct units_text command_cost(double cost, json_object *status)
{
    int mode = words_find(words_for_costs, command_word(status, "cost_mode"));
    if (!isfinite(cost) || (mode != COST_UNIFORM && mode != COST_SIZE))
        return units_duration(cost);
    if (mode == COST_SIZE)
        return units_size((uint64_t)CLAMP(cost, 0, 0x1p63));
    struct units_text count;
    g_snprintf(count.text, sizeof count.text, "%.*f", cost == floor(cost) ? 0 : 2, cost);
    return count;
}
