#include "backends/sftp/requests.h"

#include "backends/relative_link.h"

#include <string.h>

static void put_path(struct request *request, const char *path)
{
    const char *root = request->job->client->root;
    if (!root || !*path) {
        sftp_put_text(request->fields, root ? root : path);
        return;
    }
    g_autofree char *whole = g_strconcat(root, g_str_has_suffix(root, "/") ? "" : "/", path, NULL);
    sftp_put_text(request->fields, whole);
}

static void put_handle(struct request *request, GBytes *handle)
{
    sftp_put_string(request->fields, g_bytes_get_data(handle, NULL), g_bytes_get_size(handle));
}

static enum expect expectation(uint8_t type)
{
    switch (type) {
    case SFTP_STAT:
    case SFTP_LSTAT:
    case SFTP_FSTAT:
        return EXPECT_ATTR;
    case SFTP_READLINK:
    case SFTP_REALPATH:
        return EXPECT_NAME;
    case SFTP_OPEN:
    case SFTP_OPENDIR:
        return EXPECT_HANDLE;
    case SFTP_READDIR:
        return EXPECT_ENTRIES;
    case SFTP_READ:
        return EXPECT_DATA;
    default:
        return EXPECT_STATUS;
    }
}

static struct request *ask(struct job *job, struct answer *answer, uint8_t type)
{
    return sftp_job_ask(job, answer, type, expectation(type));
}

static struct request *ask_extension(struct job *job, struct answer *answer,
                                     enum sftp_extension extension, enum expect expect)
{
    struct request *request = sftp_job_ask(job, answer, SFTP_EXTENDED, expect);
    sftp_put_text(request->fields, sftp_extension_name(extension));
    return request;
}

void sftp_ask_path(struct job *job, struct answer *answer, uint8_t type, const char *path)
{
    put_path(ask(job, answer, type), path);
    if (type == SFTP_LSTAT && sftp_blurs_links(job->client)) {
        sftp_job_fence(job);
        struct request *proof = ask(job, NULL, SFTP_READLINK);
        proof->proves = answer;
        put_path(proof, path);
    }
}

struct request *sftp_ask_handle(struct job *job, struct answer *answer, uint8_t type,
                                GBytes *handle)
{
    struct request *request = ask(job, answer, type);
    put_handle(request, handle);
    return request;
}

void sftp_ask_open(struct job *job, struct answer *answer, const char *path, uint32_t flags,
                   const struct backend_attr *attr)
{
    struct request *request = ask(job, answer, SFTP_OPEN);
    put_path(request, path);
    sftp_put_u32(request->fields, flags);
    sftp_put_attr(request->fields, attr ? attr : &(struct backend_attr){0});
}

static struct request *ask_range(struct job *job, struct answer *answer, uint8_t type,
                                 GBytes *handle, uint64_t offset, size_t length)
{
    struct request *request = sftp_ask_handle(job, answer, type, handle);
    sftp_put_u64(request->fields, offset);
    sftp_put_u32(request->fields, (uint32_t)length);
    request->weight = length;
    job->connection->load += length;
    return request;
}

void sftp_ask_read(struct job *job, struct answer *answer, GBytes *handle, uint64_t offset)
{
    ask_range(job, answer, SFTP_READ, handle, offset, answer->capacity);
}

void sftp_ask_write(struct job *job, struct answer *answer, GBytes *handle, uint64_t offset,
                    const void *data, size_t length)
{
    struct request *request = ask_range(job, answer, SFTP_WRITE, handle, offset, length);
    request->payload = data;
    request->payload_length = length;
}

void sftp_ask_fsetstat(struct job *job, struct answer *answer, GBytes *handle,
                       const struct backend_attr *attr)
{
    sftp_put_attr(sftp_ask_handle(job, answer, SFTP_FSETSTAT, handle)->fields, attr);
}

void sftp_ask_fsync(struct job *job, struct answer *answer, GBytes *handle)
{
    struct request *request = ask_extension(job, answer, SFTP_FSYNC, EXPECT_STATUS);
    put_handle(request, handle);
    request->is_patient = true;
}

void sftp_ask_copy(struct job *job, struct answer *answer, GBytes *from, uint64_t from_offset,
                   GBytes *to, uint64_t to_offset, uint64_t length)
{
    struct request *request = ask_extension(job, answer, SFTP_COPY_DATA, EXPECT_STATUS);
    put_handle(request, from);
    sftp_put_u64(request->fields, from_offset);
    sftp_put_u64(request->fields, length);
    put_handle(request, to);
    sftp_put_u64(request->fields, to_offset);
    request->is_patient = true;
}

void sftp_ask_with_attr(struct job *job, struct answer *answer, uint8_t type, const char *path,
                        const struct backend_attr *attr)
{
    struct request *request = ask(job, answer, type);
    put_path(request, path);
    sftp_put_attr(request->fields, attr);
}

void sftp_ask_lsetstat(struct job *job, struct answer *answer, const char *path,
                       const struct backend_attr *attr)
{
    struct request *request = ask_extension(job, answer, SFTP_LSETSTAT, EXPECT_STATUS);
    put_path(request, path);
    sftp_put_attr(request->fields, attr);
}

void sftp_ask_symlink(struct job *job, struct answer *answer, const char *target, const char *path)
{
    /* The draft has the link first. OpenSSH has the target first, and other servers follow it. */
    struct request *request = ask(job, answer, SFTP_SYMLINK);
    sftp_put_text(request->fields, target);
    put_path(request, path);
}

void sftp_ask_link(struct job *job, struct answer *answer, const char *existing, const char *path)
{
    struct request *request = ask_extension(job, answer, SFTP_HARDLINK, EXPECT_STATUS);
    put_path(request, existing);
    put_path(request, path);
}

void sftp_ask_rename(struct job *job, struct answer *answer, const char *from, const char *to,
                     bool posix)
{
    struct request *request = posix ? ask_extension(job, answer, SFTP_POSIX_RENAME, EXPECT_STATUS)
                                    : ask(job, answer, SFTP_RENAME);
    put_path(request, from);
    put_path(request, to);
}

void sftp_ask_space(struct job *job, struct answer *answer, const char *path)
{
    put_path(ask_extension(job, answer, SFTP_STATVFS, EXPECT_SPACE), path);
}

void sftp_ask_limits(struct job *job, struct answer *answer)
{
    ask_extension(job, answer, SFTP_LIMITS, EXPECT_LIMITS);
}

void sftp_restore_target(const struct client *client, const char *path, struct answer *readlink)
{
    if (!sftp_answer_ok(readlink) || !sftp_blurs_links(client))
        return;
    char *relative = relative_link(client->root, path, readlink->name);
    if (relative) {
        g_free(readlink->name);
        readlink->name = relative;
    }
}

char *sftp_path_parent(const char *path)
{
    const char *slash = strrchr(path, '/');
    return g_strndup(path, slash ? (size_t)(slash - path) : 0);
}

char *sftp_path_scratch(const char *folder)
{
    return g_strdup_printf("%s%s.landlordfs-%08x%08x", folder, *folder ? "/" : "", g_random_int(),
                           g_random_int());
}

const char *sftp_path_within(const char *path, const char *folder)
{
    size_t length = strlen(folder);
    if (strncmp(path, folder, length) != 0 || (path[length] != '\0' && path[length] != '/'))
        return NULL;
    return path + length;
}
