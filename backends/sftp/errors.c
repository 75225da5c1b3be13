#include "backends/sftp/errors.h"

#include <limits.h>
#include <string.h>
#include <sys/stat.h>

/* File systems refuse writes a little before their count of free blocks reaches zero. */
#define NEARLY_FULL_BYTES (4U << 20)

int sftp_error_named(const char *message, size_t length)
{
    /* ENOENT is absent on purpose: an entry is dropped only on the status made for that. */
    static const struct {
        const char *wording;
        int error;
    } wordings[] = {
        {"no space left on device", ENOSPC},
        {"quota exceeded", EDQUOT},
        {"file exists", EEXIST},
        {"already exists", EEXIST},
        {"directory not empty", ENOTEMPTY},
        {"is a directory", EISDIR},
        {"not a directory", ENOTDIR},
        {"read-only file system", EROFS},
        {"read only file system", EROFS},
        {"cross-device link", EXDEV},
        {"file name too long", ENAMETOOLONG},
        {"file too large", EFBIG},
        {"too many links", EMLINK},
        {"too many levels of symbolic links", ELOOP},
        {"too many open files", EMFILE},
        {"text file busy", ETXTBSY},
        {"permission denied", EACCES},
        {"operation not permitted", EPERM},
        {"not supported", ENOTSUP},
        {"not implemented", ENOTSUP},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(wordings); i++) {
        size_t tail = strlen(wordings[i].wording);
        if (length >= tail &&
            g_ascii_strncasecmp(message + length - tail, wordings[i].wording, tail) == 0)
            return -wordings[i].error;
    }
    return 0;
}

static bool has_long_name(const char *path)
{
    while (path && *path) {
        size_t length = strcspn(path, "/");
        if (length > NAME_MAX)
            return true;
        path += length + (path[length] == '/');
    }
    return false;
}

/* What the status says by itself, or 0. */
static int plain_error(const struct failure *failure)
{
    enum deed deed = failure->deed;
    switch (failure->answer->status) {
    case SFTP_NO_SUCH_FILE:
    case SFTP_NO_SUCH_PATH:
        return -ENOENT;
    case SFTP_PERMISSION_DENIED:
        return deed == DEED_SET_ATTR || deed == DEED_LINK ? -EPERM : -EACCES;
    case SFTP_BAD_MESSAGE:
        /* It stands for EINVAL too, which few deeds can cause. */
        return deed == DEED_LOOK || deed == DEED_CREATE || deed == DEED_OPEN ? -ENAMETOOLONG
                                                                             : -EINVAL;
    case SFTP_OP_UNSUPPORTED:
        return -ENOTSUP;
    case SFTP_FILE_ALREADY_EXISTS:
        return -EEXIST;
    case SFTP_WRITE_PROTECT:
        return -EROFS;
    case SFTP_NO_SPACE:
        return -ENOSPC;
    case SFTP_QUOTA_EXCEEDED:
        return -EDQUOT;
    case SFTP_DIR_NOT_EMPTY:
        return -ENOTEMPTY;
    case SFTP_NOT_A_DIRECTORY:
        return -ENOTDIR;
    case SFTP_LINK_LOOP:
        return -ELOOP;
    case SFTP_FILE_IS_A_DIRECTORY:
        return -EISDIR;
    default:
        return failure->answer->named_error;
    }
}

bool sftp_error_needs_evidence(const struct failure *failure)
{
    int error = plain_error(failure);
    switch (failure->deed) {
    case DEED_LOOK:
        return false;
    case DEED_LIST:
    case DEED_RMDIR:
    case DEED_RENAME:
    case DEED_REPLACE:
    case DEED_CREATE:
    case DEED_LINK:
        /* Servers disagree on the status for a name that is taken or of the wrong type. */
        return true;
    default:
        return error == 0;
    }
}

static bool is_folder(const struct answer *look)
{
    return sftp_answer_ok(look) && S_ISDIR(look->attr.mode);
}

static bool is_other(const struct answer *look)
{
    return sftp_answer_ok(look) && !S_ISDIR(look->attr.mode);
}

static bool crosses_disks(const struct evidence *evidence)
{
    const struct answer *from = &evidence->source_space;
    const struct answer *to = &evidence->path_space;
    return sftp_answer_ok(from) && sftp_answer_ok(to) && from->space_id != to->space_id;
}

static bool crosses_folders(const struct failure *failure)
{
    g_autofree char *from = g_path_get_dirname(failure->source);
    g_autofree char *to = g_path_get_dirname(failure->path);
    return strcmp(from, to) != 0;
}

static int error_of_rename(const struct failure *failure, const struct evidence *evidence,
                           bool is_vague)
{
    const struct answer *from = &evidence->source;
    const struct answer *to = &evidence->path;
    if (sftp_answer_is(from, SFTP_NO_SUCH_FILE))
        return -ENOENT;
    if (is_vague && crosses_disks(evidence))
        return -EXDEV;
    if (failure->deed == DEED_RENAME)
        return sftp_answer_ok(to) ? -EEXIST : 0;
    if (is_folder(from) && is_other(to))
        return -ENOTDIR;
    if (is_other(from) && is_folder(to))
        return -EISDIR;
    return is_vague && is_folder(to) ? -ENOTEMPTY : 0;
}

/* What the names' presence and types say, or 0. */
static int error_of_names(const struct failure *failure, const struct evidence *evidence,
                          bool is_vague)
{
    const struct answer *look = &evidence->path;
    switch (failure->deed) {
    case DEED_LIST:
        return is_other(look) && !S_ISLNK(look->attr.mode) ? -ENOTDIR : 0;
    case DEED_READLINK:
        return sftp_answer_ok(look) && !S_ISLNK(look->attr.mode) ? -EINVAL : 0;
    case DEED_OPEN:
    case DEED_WRITE:
    case DEED_UNLINK:
        return is_folder(look) ? -EISDIR : 0;
    case DEED_LINK:
        if (is_vague && !sftp_answer_ok(look) && crosses_disks(evidence))
            return -EXDEV;
        return sftp_answer_ok(look) ? -EEXIST : 0;
    case DEED_CREATE:
        return sftp_answer_ok(look) ? -EEXIST : 0;
    case DEED_RMDIR:
        if (is_vague && is_folder(look))
            return -ENOTEMPTY;
        return is_other(look) ? -ENOTDIR : 0;
    case DEED_RENAME:
    case DEED_REPLACE:
        return error_of_rename(failure, evidence, is_vague);
    default:
        return 0;
    }
}

static bool is_full(const struct answer *look, enum deed deed)
{
    const struct backend_space *space = &look->space;
    if (!sftp_answer_ok(look) || deed == DEED_LIST || deed == DEED_READLINK || deed == DEED_OPEN)
        return false;
    return (space->blocks > 0 &&
            space->blocks_available <= NEARLY_FULL_BYTES / space->block_size) ||
           (space->files > 0 && space->files_free == 0);
}

static bool is_read_only(const struct answer *look, enum deed deed)
{
    return sftp_answer_ok(look) && look->space_is_read_only && deed != DEED_LIST &&
           deed != DEED_READLINK && deed != DEED_OPEN;
}

int sftp_error_of(const struct failure *failure, const struct evidence *evidence)
{
    if (has_long_name(failure->path) || has_long_name(failure->source))
        return -ENAMETOOLONG;
    int plain = plain_error(failure);
    if (!evidence)
        return plain ? plain : -EIO;

    int by_names = error_of_names(failure, evidence, plain == 0);
    if (plain == 0 && by_names != -EEXIST && by_names != -EXDEV &&
        is_read_only(&evidence->path_space, failure->deed))
        return -EROFS;
    if (by_names || plain)
        return by_names ? by_names : plain;
    if (is_full(&evidence->path_space, failure->deed))
        return -ENOSPC;
    /* Two mounts of one disk look alike. If the guess is wrong, mv copies, which does no harm. */
    if (failure->source && crosses_folders(failure))
        return -EXDEV;
    return -EIO;
}
