#include "fs/control/request.h"

#include "fs/control/words.h"

#include <limits.h>
#include <math.h>
#include <string.h>

#define MISMATCH "; use the landlordctl that came with this mount's landlordfs, or mount again"

static const char *const commands[] = {
    [REQUEST_STATUS] = "status",
    [REQUEST_LS] = "ls",
    [REQUEST_ACT] = "act",
    [REQUEST_SYNC] = "sync",
    [REQUEST_COMPARE] = "compare",
    [REQUEST_SET] = "set",
    NULL,
};

void request_clear(struct request *request)
{
    g_clear_pointer(&request->paths, g_strfreev);
}

json_object *request_encode(const struct request *request)
{
    json_object *message = json_object_new_object();
    json_put_text(message, "command", commands[request->command]);
    if (request->command == REQUEST_ACT)
        json_put_text(message, "action", words_for_actions[request->action]);
    if (request->all_sizes)
        json_put_bool(message, "all_sizes", true);
    if (request->paths) {
        json_object *paths = json_object_new_array();
        for (char **path = request->paths; *path; path++)
            json_object_array_add(paths, json_text_new(*path));
        json_object_object_add(message, "paths", paths);
    }
    if (request->has_policy) {
        char name[POLICY_NAME_SIZE];
        policy_name(&request->policy, name);
        json_put_text(message, "policy", name);
    }
    if (request->has_refresh)
        json_put_number(message, "refresh", request->refresh);
    if (request->has_budget && request->budget.in_bytes)
        json_put_count(message, "cache_size", request->budget.bytes);
    else if (request->has_budget)
        json_put_number(message, "disk_share", request->budget.disk_share);
    return message;
}

static int decode_word(json_object *message, const char *key, const char *const *words,
                       struct problem *problem)
{
    g_autofree char *word = json_dup_text(message, key);
    int index = word ? words_find(words, word) : -1;
    if (index < 0)
        return problem_set(problem, -EINVAL, "the mount knows no %s '%.64s'" MISMATCH, key,
                           word ? word : "");
    return index;
}

static int check_path(const char *path, struct problem *problem)
{
    if (strlen(path) >= PATH_MAX)
        return problem_set(problem, -ENAMETOOLONG,
                           "'%.40s...' is too long; a path is below %d bytes", path, PATH_MAX);
    g_auto(GStrv) names = g_strsplit(path, "/", -1);
    for (char **name = names; *name; name++) {
        if (strlen(*name) > NAME_MAX)
            return problem_set(problem, -ENAMETOOLONG,
                               "'%.40s...' is too long; a name has at most %d bytes", *name,
                               NAME_MAX);
        if (!**name || !strcmp(*name, ".") || !strcmp(*name, ".."))
            return problem_set(problem, -EINVAL, "'%.200s' is no path within the mount" MISMATCH,
                               path);
    }
    return 0;
}

static int decode_paths(json_object *message, struct request *request, struct problem *problem)
{
    json_object *paths = json_object_object_get(message, "paths");
    size_t count =
        json_object_is_type(paths, json_type_array) ? json_object_array_length(paths) : 0;
    if (count == 0)
        return problem_set(problem, -EINVAL, "the request has no paths" MISMATCH);
    request->paths = g_new0(char *, count + 1);
    for (size_t i = 0; i < count; i++) {
        request->paths[i] = json_text_dup(json_object_array_get_idx(paths, i));
        if (!request->paths[i])
            return problem_set(problem, -EINVAL, "a path of the request is no text" MISMATCH);
        int error = check_path(request->paths[i], problem);
        if (error)
            return error;
    }
    return 0;
}

static bool has(json_object *message, const char *key)
{
    return json_object_object_get_ex(message, key, NULL);
}

static int decode_settings(json_object *message, struct request *request, struct problem *problem)
{
    bool in_range = true;
    request->has_refresh = has(message, "refresh");
    if (request->has_refresh) {
        request->refresh = json_get_number(message, "refresh");
        in_range = request->refresh >= 0 && request->refresh <= 1;
    }
    struct budget_choice *budget = &request->budget;
    budget->in_bytes = has(message, "cache_size");
    request->has_budget = budget->in_bytes || has(message, "disk_share");
    if (budget->in_bytes) {
        budget->bytes = json_get_count(message, "cache_size");
        in_range &= budget->bytes <= INT64_MAX &&
                    (double)budget->bytes == json_get_number(message, "cache_size");
    } else if (request->has_budget) {
        budget->disk_share = json_get_number(message, "disk_share");
        in_range &= budget->disk_share > 0 && budget->disk_share <= 1;
    }
    if (!in_range)
        return problem_set(problem, -EINVAL, "a setting of the request is out of range" MISMATCH);

    request->has_policy = has(message, "policy");
    g_autofree char *name = json_dup_text(message, "policy");
    return request->has_policy ? policy_parse(name ? name : "", &request->policy, problem) : 0;
}

static int decode_into(json_object *message, struct request *request, struct problem *problem)
{
    int command = decode_word(message, "command", commands, problem);
    if (command < 0)
        return command;
    request->command = command;
    request->all_sizes = json_get_bool(message, "all_sizes");
    if (command == REQUEST_ACT) {
        int action = decode_word(message, "action", words_for_actions, problem);
        if (action < 0)
            return action;
        request->action = action;
    }
    if (command == REQUEST_ACT || command == REQUEST_LS)
        return decode_paths(message, request, problem);
    return command == REQUEST_SET ? decode_settings(message, request, problem) : 0;
}

int request_decode(json_object *message, struct request *request, struct problem *problem)
{
    struct request decoded = {0};
    int error = decode_into(message, &decoded, problem);
    if (error)
        request_clear(&decoded);
    else
        *request = decoded;
    return error;
}
