/* The numbers of SFTP version 3, and the limits that this client sets on a server. */
#pragma once

#define SFTP_VERSION 3

/* Four times what OpenSSH will send. Anything longer ends the connection. */
#define SFTP_MAX_PACKET (1U << 20)
/* The protocol's own limit. */
#define SFTP_MAX_HANDLE 256
/* What every server must take in one read or write. */
#define SFTP_SAFE_PIECE 32768U

enum sftp_type {
    SFTP_INIT = 1,
    SFTP_VERSION_REPLY = 2,
    SFTP_OPEN = 3,
    SFTP_CLOSE = 4,
    SFTP_READ = 5,
    SFTP_WRITE = 6,
    SFTP_LSTAT = 7,
    SFTP_FSTAT = 8,
    SFTP_SETSTAT = 9,
    SFTP_FSETSTAT = 10,
    SFTP_OPENDIR = 11,
    SFTP_READDIR = 12,
    SFTP_REMOVE = 13,
    SFTP_MKDIR = 14,
    SFTP_RMDIR = 15,
    SFTP_REALPATH = 16,
    SFTP_STAT = 17,
    SFTP_RENAME = 18,
    SFTP_READLINK = 19,
    SFTP_SYMLINK = 20,
    SFTP_STATUS = 101,
    SFTP_HANDLE = 102,
    SFTP_DATA = 103,
    SFTP_NAME = 104,
    SFTP_ATTRS = 105,
    SFTP_EXTENDED = 200,
    SFTP_EXTENDED_REPLY = 201,
};

enum sftp_status {
    SFTP_OK = 0,
    SFTP_EOF = 1,
    SFTP_NO_SUCH_FILE = 2,
    SFTP_PERMISSION_DENIED = 3,
    SFTP_FAILURE = 4,
    SFTP_BAD_MESSAGE = 5,
    SFTP_OP_UNSUPPORTED = 8,
    /* Of later versions, but some servers send them to any client. */
    SFTP_NO_SUCH_PATH = 10,
    SFTP_FILE_ALREADY_EXISTS = 11,
    SFTP_WRITE_PROTECT = 12,
    SFTP_NO_SPACE = 14,
    SFTP_QUOTA_EXCEEDED = 15,
    SFTP_DIR_NOT_EMPTY = 18,
    SFTP_NOT_A_DIRECTORY = 19,
    SFTP_LINK_LOOP = 21,
    SFTP_FILE_IS_A_DIRECTORY = 24,
};

enum {
    SFTP_OPEN_READ = 1 << 0,
    SFTP_OPEN_WRITE = 1 << 1,
    SFTP_OPEN_APPEND = 1 << 2,
    SFTP_OPEN_CREATE = 1 << 3,
    SFTP_OPEN_TRUNCATE = 1 << 4,
    SFTP_OPEN_EXCLUSIVE = 1 << 5,
};

#define SFTP_ATTR_SIZE 0x1U
#define SFTP_ATTR_OWNER 0x2U
#define SFTP_ATTR_MODE 0x4U
#define SFTP_ATTR_TIMES 0x8U
#define SFTP_ATTR_EXTENDED 0x80000000U

#define SFTP_SPACE_READ_ONLY 0x1U

enum sftp_extension {
    SFTP_POSIX_RENAME,
    SFTP_STATVFS,
    SFTP_FSTATVFS,
    SFTP_HARDLINK,
    SFTP_FSYNC,
    SFTP_LSETSTAT,
    SFTP_LIMITS,
    SFTP_COPY_DATA,
    SFTP_EXTENSION_COUNT,
};

static inline const char *sftp_extension_name(enum sftp_extension extension)
{
    static const char *const names[SFTP_EXTENSION_COUNT] = {
        [SFTP_POSIX_RENAME] = "posix-rename@openssh.com",
        [SFTP_STATVFS] = "statvfs@openssh.com",
        [SFTP_FSTATVFS] = "fstatvfs@openssh.com",
        [SFTP_HARDLINK] = "hardlink@openssh.com",
        [SFTP_FSYNC] = "fsync@openssh.com",
        [SFTP_LSETSTAT] = "lsetstat@openssh.com",
        [SFTP_LIMITS] = "limits@openssh.com",
        [SFTP_COPY_DATA] = "copy-data",
    };
    return names[extension];
}
