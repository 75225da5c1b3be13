/*
 * When to log in, and when to give up.
 *
 * The link is in the state of the first connection. When that is lost, the others are dropped too
 * and operations wait for it, until the server has owed a sign of life for the timeout. The other
 * connections are a luxury: their work moves to the first whenever they are missing.
 */
#pragma once

#include "backends/sftp/client.h"

/* The backend's `start`. Takes the lock itself. */
int sftp_link_start(struct client *client, struct problem *problem);

/* Fails everything with -ESHUTDOWN, and lets the connections' threads end. */
void sftp_link_stop(struct client *client);

/* After sftp_link_stop(), and without the lock: waits for all threads and callbacks. */
void sftp_link_join(struct client *client);

/* An operation has come. */
void sftp_link_need(struct client *client);

/* One more connection would make transfers faster. */
void sftp_link_widen(struct client *client);

/* The greeting is over. */
void sftp_link_ready(struct connection *connection);

/* The connection, or the attempt at one, has ended, with an error like those of dialer_ops.dial. */
void sftp_link_lose(struct connection *connection, int error, const struct problem *problem);

/* The same, where it was the server's silence since `since` that ended it. */
void sftp_link_lose_to_silence(struct connection *connection, double since);

/* The first connection has been missing for the timeout. */
void sftp_link_give_up(struct client *client);
