/*
 * The requests that a step can add to its round. Paths are relative to the mounted folder, except
 * during the first greeting, when that is not known yet and they go to the server as they are.
 */
#pragma once

#include "backends/sftp/job.h"

/* STAT, LSTAT, READLINK, REALPATH, OPENDIR, REMOVE or RMDIR. */
void sftp_ask_path(struct job *job, struct answer *answer, uint8_t type, const char *path);
/* FSTAT, READDIR or CLOSE. */
struct request *sftp_ask_handle(struct job *job, struct answer *answer, uint8_t type,
                                GBytes *handle);

void sftp_ask_open(struct job *job, struct answer *answer, const char *path, uint32_t flags,
                   const struct backend_attr *attr);
/* Of `answer->capacity` bytes. */
void sftp_ask_read(struct job *job, struct answer *answer, GBytes *handle, uint64_t offset);
void sftp_ask_write(struct job *job, struct answer *answer, GBytes *handle, uint64_t offset,
                    const void *data, size_t length);
void sftp_ask_fsetstat(struct job *job, struct answer *answer, GBytes *handle,
                       const struct backend_attr *attr);
void sftp_ask_fsync(struct job *job, struct answer *answer, GBytes *handle);
void sftp_ask_copy(struct job *job, struct answer *answer, GBytes *from, uint64_t from_offset,
                   GBytes *to, uint64_t to_offset, uint64_t length);

/* SETSTAT or MKDIR. */
void sftp_ask_with_attr(struct job *job, struct answer *answer, uint8_t type, const char *path,
                        const struct backend_attr *attr);
void sftp_ask_lsetstat(struct job *job, struct answer *answer, const char *path,
                       const struct backend_attr *attr);
void sftp_ask_symlink(struct job *job, struct answer *answer, const char *target, const char *path);
void sftp_ask_link(struct job *job, struct answer *answer, const char *existing, const char *path);
void sftp_ask_rename(struct job *job, struct answer *answer, const char *from, const char *to,
                     bool posix);
void sftp_ask_space(struct job *job, struct answer *answer, const char *path);
void sftp_ask_limits(struct job *job, struct answer *answer);

/* Undoes, where it can, what a server did to the target in `readlink`, of the link at `path`. */
void sftp_restore_target(const struct client *client, const char *path, struct answer *readlink);

/* For the caller to free: the folder that holds `path`, and a new hidden name in `folder`. */
char *sftp_path_parent(const char *path);
char *sftp_path_scratch(const char *folder);

/* What follows `folder` in `path`, which is "" or starts with a slash. NULL if it is not in it. */
const char *sftp_path_within(const char *path, const char *folder);
