/*
 * The wire between landlordctl and a mount: JSON objects, one to a line, on a Unix socket.
 *
 * The client sends one request (request.h). The mount answers with any number of {"row": ...} and
 * {"progress": ...}, and then one {"result": ...} or {"error": "text"}. Either side ignores fields
 * that it does not know, so a mount keeps answering after the programs have been upgraded.
 */
#pragma once

#include "base/json.h"

#include <sys/socket.h>
#include <sys/un.h>

/* Twice what a command line can hold. */
#define CHANNEL_MAX_MESSAGE 4194304
#define CHANNEL_MAX_DEPTH 8

/* For one thread at a time. All but `fd` starts as zero. */
struct channel {
    int fd;
    GString *input;
};

typedef struct channel control_channel;

/* Closes the socket. */
void channel_clear(struct channel *channel);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(control_channel, channel_clear)

/* Blocks. Gives -EMSGSIZE, with nothing sent, for a message above the limit. */
int channel_send(const struct channel *channel, json_object *message);

/* Sends {`kind`: `body`}, and takes over `body`. */
int channel_reply(const struct channel *channel, const char *kind, json_object *body);

/* Blocks. Gives -ECONNRESET at the end of the stream, -EMSGSIZE, or -EBADMSG. */
int channel_receive(struct channel *channel, json_object **message);

/* The socket address for `name`, in the abstract namespace, and its length. */
socklen_t channel_address(const char *name, struct sockaddr_un *address);

/* The user at the other end, by the kernel's word. */
int channel_peer(const struct channel *channel, uid_t *user);
