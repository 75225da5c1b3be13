/* Decides when each job on a file starts, and on which connection, and reports them in order. */
#pragma once

#include "backends/sftp/file.h"

/* Lets one stirred file go on. Returns false if there is none. */
bool sftp_turns_advance(struct client *client);

/* Fails the copies that have not started, which need two handles. Returns false if there is none.
 */
bool sftp_turns_cancel_copies(struct client *client);

/* The connection is lost. */
void sftp_turns_forget(struct connection *connection);
