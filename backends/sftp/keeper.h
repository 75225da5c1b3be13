/* The thread that watches the deadlines, which a connection's own cannot do while it logs in. */
#pragma once

/* Runs, for a struct client, until that is ending and its last callback is made. */
void *sftp_keeper_run(void *argument);
