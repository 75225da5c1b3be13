/*
 * Keeps a connection within the number of handles that its server will give.
 *
 * Few servers state that number, and one that has reached it says only FAILURE. So an open that
 * fails for no known reason while others are open is tried again with fewer. Opens wait for room,
 * and where nothing else would make any, the least recently used file gives up its handle and is
 * reopened when it is next needed.
 */
#pragma once

#include "backends/sftp/job.h"

/* Whether the job may open something now. If not, `again` runs once it may. */
bool sftp_room_for(struct job *job, job_step *again);

/* Whether an open would leave room to spare. */
bool sftp_room_is_ample(const struct connection *connection);

/*
 * After sftp_job_explain() of an open that was `refused`: whether to try again, by way of
 * sftp_room_for(), since the server may have run out of handles.
 */
bool sftp_room_was_short(struct job *job, const struct answer *refused);

/* Takes one step towards room for the jobs that wait for it. Returns false if there is none. */
bool sftp_room_share(struct connection *connection);
