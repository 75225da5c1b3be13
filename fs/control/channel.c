#include "fs/control/channel.h"

#include "base/io.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#define READ_SIZE 4096

void channel_clear(struct channel *channel)
{
    io_close(&channel->fd);
    if (channel->input)
        g_string_free(g_steal_pointer(&channel->input), TRUE);
}

int channel_send(const struct channel *channel, json_object *message)
{
    int flags = JSON_C_TO_STRING_PLAIN | JSON_C_TO_STRING_NOSLASHESCAPE;
    g_autofree char *line = g_strconcat(json_object_to_json_string_ext(message, flags), "\n", NULL);
    size_t length = strlen(line);
    if (length > CHANNEL_MAX_MESSAGE)
        return -EMSGSIZE;
    for (size_t done = 0; done < length;) {
        ssize_t sent = send(channel->fd, line + done, length - done, MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR)
            return -errno;
        done += MAX(sent, 0);
    }
    return 0;
}

int channel_reply(const struct channel *channel, const char *kind, json_object *body)
{
    g_autoptr(json_object) message = json_object_new_object();
    json_object_object_add(message, kind, body);
    return channel_send(channel, message);
}

/* Reads until the input holds a whole line, and returns that line's length with its newline. */
static ssize_t await_line(struct channel *channel)
{
    GString *input = channel->input;
    for (size_t searched = 0;;) {
        const char *end = memchr(input->str + searched, '\n', input->len - searched);
        if (end)
            return end + 1 - input->str;
        searched = input->len;
        if (searched >= CHANNEL_MAX_MESSAGE)
            return -EMSGSIZE;
        char buffer[READ_SIZE];
        ssize_t got = read(channel->fd, buffer, MIN(sizeof buffer, CHANNEL_MAX_MESSAGE - searched));
        if (got == 0)
            return -ECONNRESET;
        if (got < 0 && errno != EINTR)
            return -errno;
        g_string_append_len(input, buffer, MAX(got, 0));
    }
}

int channel_receive(struct channel *channel, json_object **message)
{
    if (!channel->input)
        channel->input = g_string_new(NULL);
    ssize_t length = await_line(channel);
    if (length < 0)
        return (int)length;

    json_tokener *tokener = json_tokener_new_ex(CHANNEL_MAX_DEPTH);
    json_tokener_set_flags(tokener, JSON_TOKENER_STRICT | JSON_TOKENER_VALIDATE_UTF8);
    g_autoptr(json_object) parsed =
        json_tokener_parse_ex(tokener, channel->input->str, (int)length);
    json_tokener_free(tokener);
    g_string_erase(channel->input, 0, length);
    if (!json_object_is_type(parsed, json_type_object))
        return -EBADMSG;
    *message = g_steal_pointer(&parsed);
    return 0;
}

socklen_t channel_address(const char *name, struct sockaddr_un *address)
{
    *address = (struct sockaddr_un){.sun_family = AF_UNIX};
    size_t length = strnlen(name, sizeof address->sun_path - 1);
    memcpy(address->sun_path + 1, name, length);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + length);
}

int channel_peer(const struct channel *channel, uid_t *user)
{
    struct ucred peer;
    socklen_t size = sizeof peer;
    if (getsockopt(channel->fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0)
        return -errno;
    *user = peer.uid;
    return 0;
}
