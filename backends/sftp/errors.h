/*
 * The one place where an SFTP status becomes the errno that a local disk would give.
 *
 * Version 3 has one status, FAILURE, for most causes. They are told apart by what was being done
 * and by a look at the server afterwards.
 */
#pragma once

#include "backends/sftp/answer.h"

enum deed {
    DEED_LOOK, /* changes nothing, and has no cause that a look would reveal */
    DEED_LIST,
    DEED_READLINK,
    DEED_OPEN,   /* for reading */
    DEED_CREATE, /* of a name that must be new */
    DEED_WRITE,  /* also an open for writing, and a change of size */
    DEED_SET_ATTR,
    DEED_UNLINK,
    DEED_RMDIR,
    DEED_LINK,
    DEED_RENAME,
    DEED_REPLACE,
};

/* The server after a failure. An answer that was not asked for says nothing. */
struct evidence {
    struct answer path, source;             /* by LSTAT */
    struct answer path_space, source_space; /* of the folders that hold them */
};

struct failure {
    enum deed deed;
    const struct answer *answer;
    const char *path;
    const char *source; /* of a rename or a link */
};

/* Whether evidence could change what sftp_error_of() says. */
bool sftp_error_needs_evidence(const struct failure *failure);

/* `evidence` may be NULL. A cause that stays unknown gives -EIO. */
int sftp_error_of(const struct failure *failure, const struct evidence *evidence);

/* The errno whose usual wording ends `message`, or 0. */
int sftp_error_named(const char *message, size_t length);
