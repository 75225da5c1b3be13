/* Sends parts of a copy to an open file on the server, with many writes in flight. */
#pragma once

#include "fs/cache/edits.h"
#include "fs/transfer/remote.h"

struct upload;

/* Whether the parts can be read. -EBADMSG says that the copy is damaged. Lets go of the lock. */
int upload_check(struct transfer *transfer, struct copy *copy, uint64_t size,
                 const struct edits *edits);

/* Returns once the last write is on its way, or one has failed. The caller must use the copy. */
struct upload *upload_start(struct remote *remote, struct copy *copy, uint64_t size,
                            const struct edits *edits);

/* Where the last of the writes ends. */
uint64_t upload_end(const struct upload *upload);

/* Whether a part is known to be missing already. */
bool upload_has_failed(const struct upload *upload);

/* Waits for the replies, frees the upload, and gives its first error. */
int upload_finish(struct upload *upload);
