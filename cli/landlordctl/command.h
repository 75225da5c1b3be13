/* The commands of landlordctl that deal with a mount or its cache. A new one is a row in main.c. */
#pragma once

#include "base/units.h"
#include "fs/control/client.h"

/* A command line that fits its command's row. */
struct invocation {
    const char *command;
    char **operands; /* they end with NULL */
    unsigned count;
    bool json, watch, prometheus, sizes;
};

/* Each prints its own errors and returns the exit status. */
int command_status(const struct invocation *invocation);
int command_ls(const struct invocation *invocation);
int command_act(const struct invocation *invocation); /* any of enum tree_action */
int command_sync(const struct invocation *invocation);
int command_recover(const struct invocation *invocation);
int command_compare(const struct invocation *invocation);
int command_set(const struct invocation *invocation);

/* Logs the problem and returns EXIT_FAILURE. */
int command_fail(const struct problem *problem);

/* Asks the mount that holds `path`. */
int command_ask(const char *path, const struct request *request, struct control_listener listener,
                json_object **result, struct problem *problem);

/* A listener that adds each row to the JSON array `rows`, or drops it if that is NULL. */
struct control_listener command_collector(json_object *rows);

/* A field of an answer as text for people, which lasts as long as `object`. "" if it is missing. */
const char *command_word(json_object *object, const char *key);

/* A cost or a credit, in the units of the cost mode that `status` names. */
struct units_text command_cost(double cost, json_object *status);
