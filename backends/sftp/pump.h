/* Moves bytes between a connection and its stream, on the connection's thread. */
#pragma once

#include "backends/sftp/client.h"

/* Returns once the connection is closed. Lets go of the lock for all I/O. */
void sftp_pump(struct connection *connection, struct stream *stream);
