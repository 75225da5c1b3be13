/* Passes TCP connections on 127.0.0.1 to another port there, over one simulated link. */
#pragma once

#include "tests/rig/relay/link.h"

#include <netinet/in.h>

enum direction {
    UP, /* from the client to the server */
    DOWN,
    DIRECTIONS,
};

struct relay {
    struct link links[DIRECTIONS];
    struct sockaddr_in address, target;
    int holder;   /* keeps the port ours while nothing listens on it */
    int listener; /* -1 while connections are refused */
    bool stalled;
    GPtrArray *connections;
    unsigned turn[DIRECTIONS]; /* the connection that goes first when the queue has room */
    uint64_t accepted;
    uint64_t cuts;
};

/* Listens on a free port. Like all of these functions, it ends the process if it cannot go on. */
void relay_open(struct relay *relay, uint16_t target_port);

void relay_listen(struct relay *relay, bool listening);

/* Resets every connection, and loses what was on the link. */
void relay_cut(struct relay *relay);

/* Relays until the descriptor `control` can be read. */
void relay_run(struct relay *relay, int control);
