/*
 * A libssh2 session with one channel, as a stream.
 *
 * libssh2 never touches the socket. What it sends is always taken whole and queued, because a
 * half-sent packet makes every other send fail, also those inside a read. It is given input only
 * when it has run out, so that a busy server cannot keep it decrypting while replies wait.
 */
#pragma once

#include "backends/ssh/patience.h"
#include "backends/ssh/target.h"

#include <libssh2.h>

struct channel {
    struct stream stream;
    const struct target *target;
    LIBSSH2_SESSION *session;
    LIBSSH2_CHANNEL *sftp; /* for the login to fill in */
    int socket;
    int error;      /* why the socket is of no more use, or 0 */
    double sent_at; /* when the latest packet of the login left */
    bool heard;     /* the server has sent something */

    /* The rest is private. */
    GHashTable *blocks; /* the memory that libssh2 holds */
    GByteArray *outgoing;
    uint8_t *incoming;
    size_t incoming_start;
    size_t incoming_end;
    bool write_is_stuck; /* until more comes in: the window is shut, or keys are being exchanged */
    bool has_first_byte;
    char first_byte;
    char complaint[256]; /* the start of what the SFTP server wrote to its standard error */
};

/* Takes `socket`. Release it as a stream. */
struct channel *channel_new(const struct target *target, int socket);

/*
 * Waits for input after a call of libssh2 gave EAGAIN, and says whether to repeat the call. If the
 * wait fails it sets `error`, and still says yes once, so that the call fails and cleans up.
 */
bool channel_await(struct channel *channel, struct patience *patience);

/* Sends `greeting` and waits for the answer. -EPROTONOSUPPORT if the channel ends without one. */
int channel_greet(struct channel *channel, const void *greeting, size_t length,
                  struct patience *patience);
