/* Puts a request to a running mount. If the process ends meanwhile, the command is cancelled. */
#pragma once

#include "fs/control/mounts.h"
#include "fs/control/request.h"

/* Either may be NULL. `message` lasts for the call, unless a reference is taken. */
struct control_listener {
    void (*row)(void *context, json_object *message);
    void (*progress)(void *context, json_object *message);
    void *context;
};

/* Blocks until the command has ended. The result is an object, for the caller to put. */
int control_ask(const struct mounted *mount, const struct request *request,
                struct control_listener listener, json_object **result, struct problem *problem);

/* The same, where the socket's address is known. */
int control_ask_at(const char *address, const struct mounted *mount, const struct request *request,
                   struct control_listener listener, json_object **result, struct problem *problem);
