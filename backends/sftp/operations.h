/*
 * The kinds of job. Each function makes one and queues it, for the caller to give a `done` or a
 * parent before the client next settles. backends/backend.h says what they do.
 */
#pragma once

#include "backends/sftp/file.h"

/* looks.c */
struct job *sftp_stat(struct client *client, const char *path, bool follow);
struct job *sftp_readlink(struct client *client, const char *path);
struct job *sftp_statfs(struct client *client, const char *path);

/* listing.c */
struct job *sftp_list(struct client *client, const char *path, enum backend_lane lane);
/* Gives -ENOTEMPTY unless the folder is empty. */
struct job *sftp_check_empty(struct client *client, const char *path);

/* names.c */
struct job *sftp_mkdir(struct client *client, const char *path, uint32_t mode);
struct job *sftp_symlink(struct client *client, const char *target, const char *path);
struct job *sftp_hardlink(struct client *client, const char *existing, const char *path);

/* moves.c */
struct job *sftp_remove(struct client *client, const char *path, bool is_folder);
struct job *sftp_rename(struct client *client, const char *from, const char *to, bool replace);

/* attributes.c */
struct job *sftp_setstat(struct client *client, const char *path, const struct backend_attr *attr,
                         bool is_link);
struct job *sftp_fsetstat(struct file *file, const struct backend_attr *attr);
struct job *sftp_fstat(struct file *file);
/* Gives a new file the mode that the server's umask narrowed, before the jobs behind `open`. */
void sftp_mend_mode(struct file_job *open, uint32_t mode);
/* Adds a look at the job's file to the round. */
void sftp_ask_file_look(struct job *job, struct answer *answer);
/* Whether `look` failed as the server has no FSTAT. It is then asked by name, and `next` runs. */
bool sftp_file_look_again(struct job *job, job_step *next);

/* open.c */
struct job *sftp_open(struct file *file, uint32_t mode);
struct job *sftp_close(struct file *file);
/* The access and append flags of an OPEN request. */
uint32_t sftp_access_flags(const struct file *file);

/* reopen.c: a spare is a handle beside one that works, so the file can do without it. */
void sftp_reopen(struct file *file, struct connection *connection, bool is_spare);

/*
 * trial.c: whether the job may open the file at `path`, which has the attributes in `look`, for
 * writing without emptying it. If not, the job has been finished, or will begin anew at `again`.
 */
bool sftp_trial_allows(struct job *job, const char *path, const struct answer *look,
                       job_step *again);

/* data.c */
struct job *sftp_read(struct file *file, uint64_t offset, void *buffer, size_t length);
struct job *sftp_write(struct file *file, uint64_t offset, const void *data, size_t length);
struct job *sftp_fsync(struct file *file);
struct job *sftp_copy(struct file *from, uint64_t from_offset, struct file *to, uint64_t to_offset,
                      uint64_t length);
