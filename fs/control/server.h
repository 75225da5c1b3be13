/*
 * Listens for landlordctl. Each command has a thread of its own, so a slow one holds up no other.
 * Only the mount's own user and root are answered.
 */
#pragma once

#include "fs/control/channel.h"
#include "fs/control/request.h"

/* Commands that may be under way at once. One more is refused. */
#define CONTROL_MAX_CLIENTS 128

struct control_server;

/* A command that is under way. */
struct control_call {
    struct caller caller; /* gives up once the client has gone or the server stops */
    struct channel channel;
    struct request request;
};

struct control_handler {
    /* Called on many threads at once. May send rows and progress; sets `result` if it returns 0. */
    int (*answer)(void *context, const struct control_call *call, json_object **result,
                  struct problem *problem);
    void *context;
};

int control_server_new(struct control_handler handler, struct control_server **server,
                       struct problem *problem);

/* For mount_settings.control_address. The server owns the text. */
const char *control_server_address(const struct control_server *server);

/* Makes every command give up, and returns once the last has ended. */
void control_server_free(struct control_server *server);
