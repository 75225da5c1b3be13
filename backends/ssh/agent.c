#include "backends/ssh/agent.h"

#include "base/io.h"

#include <sys/socket.h>
#include <sys/un.h>

enum {
    AGENT_REQUEST_IDENTITIES = 11,
    AGENT_IDENTITIES_ANSWER = 12,
    AGENT_SIGN_REQUEST = 13,
    AGENT_SIGN_RESPONSE = 14,
};

/* The limit in ssh-agent itself. */
#define LONGEST_MESSAGE (256 << 10)

static bool receive(int fd, uint8_t *buffer, size_t length, const struct patience *patience)
{
    for (size_t done = 0; done < length;) {
        if (patience_wait(patience, fd, POLLIN) < 0)
            return false;
        ssize_t count = recv(fd, buffer + done, length - done, 0);
        if (count <= 0)
            return false;
        done += (size_t)count;
    }
    return true;
}

/* The body of the answer, if it is of the `expected` type. */
static GBytes *ask(const char *path, const GByteArray *request, uint8_t expected,
                   const struct patience *patience)
{
    g_autoptr(GByteArray) framed = g_byte_array_new();
    blob_put_string(framed, (struct blob){request->data, request->len});
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    auto_fd fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    uint8_t header[sizeof(uint32_t) + 1];
    if (fd < 0 ||
        g_strlcpy(address.sun_path, path, sizeof address.sun_path) >= sizeof address.sun_path ||
        connect(fd, (struct sockaddr *)&address, sizeof address) < 0 ||
        send(fd, framed->data, framed->len, MSG_NOSIGNAL) != (ssize_t)framed->len ||
        !receive(fd, header, sizeof header, patience))
        return NULL;
    uint32_t length = blob_take_number(&(struct blob){header, sizeof header});
    if (length < 1 || length > LONGEST_MESSAGE || header[sizeof(uint32_t)] != expected)
        return NULL;
    g_autofree uint8_t *body = g_malloc(length);
    return receive(fd, body, length - 1, patience) ? g_bytes_new(body, length - 1) : NULL;
}

GPtrArray *agent_list(const char *path, const struct patience *patience)
{
    GPtrArray *keys = g_ptr_array_new_with_free_func((GDestroyNotify)g_bytes_unref);
    g_autoptr(GByteArray) request = g_byte_array_new();
    g_byte_array_append(request, &(uint8_t){AGENT_REQUEST_IDENTITIES}, 1);
    g_autoptr(GBytes) answer = ask(path, request, AGENT_IDENTITIES_ANSWER, patience);
    if (!answer)
        return keys;
    struct blob rest = blob_of(answer);
    for (uint32_t count = blob_take_number(&rest); count && rest.length; count--) {
        struct blob key = blob_take_string(&rest);
        blob_take_string(&rest); /* its comment */
        g_ptr_array_add(keys, g_bytes_new(key.data, key.length));
    }
    return keys;
}

GBytes *agent_sign(const char *path, GBytes *key, struct blob data, const struct patience *patience)
{
    g_autoptr(GByteArray) request = g_byte_array_new();
    g_byte_array_append(request, &(uint8_t){AGENT_SIGN_REQUEST}, 1);
    blob_put_string(request, blob_of(key));
    blob_put_string(request, data);
    blob_put_number(request, 0); /* flags */
    g_autoptr(GBytes) answer = ask(path, request, AGENT_SIGN_RESPONSE, patience);
    if (!answer)
        return NULL;
    struct blob rest = blob_of(answer);
    struct blob named = blob_take_string(&rest);
    blob_take_string(&named);
    struct blob signature = blob_take_string(&named);
    return signature.length ? g_bytes_new(signature.data, signature.length) : NULL;
}
