#include "fs/control/client.h"

#include "base/io.h"
#include "fs/control/address.h"
#include "fs/control/channel.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

static int explain(int error, const struct mounted *mount, struct problem *problem)
{
    const char *point = mount->point;
    switch (-error) {
    case ENOTCONN:
    case ECONNABORTED:
        return problem_set(
            problem, error,
            "the process behind %s has ended; run fusermount3 -u on it and mount again", point);
    case EACCES:
        return problem_set(problem, error,
                           "%s is closed to this user; run landlordctl as the user who mounted it",
                           point);
    case ECONNREFUSED:
        return problem_set(problem, error,
                           "%s does not answer; run landlordctl in the network namespace of its "
                           "landlordfs",
                           point);
    case ECONNRESET:
    case EPIPE:
        return problem_set(problem, error,
                           "%s was unmounted before the command ended; mount it and try again",
                           point);
    default:
        return problem_set(problem, error, "cannot talk to the mount at %s: %s; mount it again",
                           point, strerror(-error));
    }
}

static int connect_to(const char *name, const struct mounted *mount, const struct channel *channel,
                      struct problem *problem)
{
    struct sockaddr_un address;
    socklen_t length = channel_address(name, &address);
    if (channel->fd < 0 || connect(channel->fd, (struct sockaddr *)&address, length) != 0)
        return explain(-errno, mount, problem);
    /* Anyone may take an abstract address that has been given up. */
    uid_t user = 0;
    if (channel_peer(channel, &user) != 0 ||
        (user != mount->owner && user != 0 && user != geteuid()))
        return problem_set(
            problem, -EPERM,
            "the socket of %s is held by user %u, who did not mount it; mount it again",
            mount->point, user);
    return 0;
}

static json_object *part(json_object *message, const char *kind)
{
    json_object *body = json_object_object_get(message, kind);
    return json_object_is_type(body, json_type_object) ? body : NULL;
}

static int await_result(struct channel *channel, const struct mounted *mount,
                        struct control_listener listener, json_object **result,
                        struct problem *problem)
{
    for (;;) {
        g_autoptr(json_object) message = NULL;
        int error = channel_receive(channel, &message);
        if (error)
            return explain(error, mount, problem);
        g_autofree char *refusal = json_dup_text(message, "error");
        if (refusal)
            return problem_set(problem, -EREMOTEIO, "%s", refusal);
        if (part(message, "result")) {
            *result = json_object_get(part(message, "result"));
            return 0;
        }
        if (listener.row && part(message, "row"))
            listener.row(listener.context, part(message, "row"));
        if (listener.progress && part(message, "progress"))
            listener.progress(listener.context, part(message, "progress"));
    }
}

int control_ask_at(const char *address, const struct mounted *mount, const struct request *request,
                   struct control_listener listener, json_object **result, struct problem *problem)
{
    g_auto(control_channel) channel = {.fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)};
    int error = connect_to(address, mount, &channel, problem);
    if (error)
        return error;
    g_autoptr(json_object) message = request_encode(request);
    error = channel_send(&channel, message);
    if (error == -EMSGSIZE)
        return problem_set(problem, error,
                           "the paths take more than 4 MiB; name their folders, or use xargs");
    /* A mount that refuses us hangs up at once, and its reason is still there to be read. */
    if (error && error != -EPIPE && error != -ECONNRESET)
        return explain(error, mount, problem);
    return await_result(&channel, mount, listener, result, problem);
}

/* The folder is closed again at once, so that a long command does not keep the mount busy. */
static int ask_address(const char *point, char address[MOUNT_ADDRESS_SIZE])
{
    auto_fd top = open(point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (top < 0 || ioctl(top, MOUNT_IOCTL_ADDRESS, address) < 0)
        return -errno;
    address[MOUNT_ADDRESS_SIZE - 1] = '\0';
    return 0;
}

int control_ask(const struct mounted *mount, const struct request *request,
                struct control_listener listener, json_object **result, struct problem *problem)
{
    char address[MOUNT_ADDRESS_SIZE] = "";
    int error = ask_address(mount->point, address);
    if (error)
        return explain(error, mount, problem);
    error = control_ask_at(address, mount, request, listener, result, problem);
    /* The mount itself may know another path: from its own namespace, or /dev/fd/N. */
    if (!error && json_object_object_get(*result, "mountpoint"))
        json_put_text(*result, "mountpoint", mount->point);
    return error;
}
