#include "fs/control/server.h"

#include "base/clock.h"
#include "base/io.h"
#include "base/workers.h"

#include <poll.h>
#include <string.h>
#include <unistd.h>

/* A client sends its request as soon as it has connected. */
#define REQUEST_SECONDS 15

/* The pause before accepting again, when the process is out of descriptors or memory. */
#define RETRY_SECONDS 0.1

struct control_server {
    struct control_handler handler;
    char *address;
    uid_t owner;
    int listener;
    pthread_t acceptor;
    struct workers *workers;

    pthread_mutex_t lock;
    pthread_cond_t changed;
    bool stopping;      /* lock */
    GPtrArray *clients; /* lock */
};

struct client {
    struct control_call call;
    struct control_server *server;
};

static bool has_hung_up(const struct caller *caller, bool firmly)
{
    (void)firmly;
    const struct control_call *call = (const struct control_call *)caller;
    struct pollfd watch = {.fd = call->channel.fd};
    return poll(&watch, 1, 0) > 0;
}

static int answer(struct client *client, json_object **result, struct problem *problem)
{
    struct control_call *call = &client->call;
    struct timeval patience = {.tv_sec = REQUEST_SECONDS};
    setsockopt(call->channel.fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    g_autoptr(json_object) message = NULL;
    int error = channel_receive(&call->channel, &message);
    if (error)
        return problem_set(problem, error,
                           "the mount got no request that it can read (%s); send one JSON object "
                           "of at most 4 MiB on one line",
                           strerror(-error));
    error = request_decode(message, &call->request, problem);
    if (error)
        return error;
    call->caller = (struct caller){.gave_up = has_hung_up, .since = clock_now()};
    const struct control_handler *handler = &client->server->handler;
    return handler->answer(handler->context, call, result, problem);
}

static void serve(void *argument)
{
    g_autofree struct client *client = argument;
    json_object *result = NULL;
    struct problem problem = {""};
    int error = answer(client, &result, &problem);
    if (error)
        channel_reply(&client->call.channel, "error",
                      json_text_new(*problem.text ? problem.text : strerror(-error)));
    else
        channel_reply(&client->call.channel, "result", result);
    request_clear(&client->call.request);

    WITH_LOCK(&client->server->lock);
    g_ptr_array_remove_fast(client->server->clients, client);
    channel_clear(&client->call.channel);
}

/* Starts on the client's command, or says why not. */
static const char *admit(struct control_server *server, const struct channel *channel)
{
    uid_t user = 0;
    if (channel_peer(channel, &user) != 0 || (user != 0 && user != server->owner))
        return "the mount belongs to another user; run landlordctl as that user or as root";
    WITH_LOCK(&server->lock);
    if (server->clients->len >= CONTROL_MAX_CLIENTS)
        return "the mount is busy with " G_STRINGIFY(
            CONTROL_MAX_CLIENTS) " commands; try again when one has ended";
    struct client *client = g_new(struct client, 1);
    *client = (struct client){.call.channel = *channel, .server = server};
    g_ptr_array_add(server->clients, client);
    workers_add(server->workers, serve, client);
    return NULL;
}

static void *accept_clients(void *argument)
{
    struct control_server *server = argument;
    for (;;) {
        struct channel channel = {.fd = accept4(server->listener, NULL, NULL, SOCK_CLOEXEC)};
        if (channel.fd < 0) {
            WITH_LOCK(&server->lock);
            if (server->stopping)
                return NULL;
            lock_wait_for(&server->changed, &server->lock, RETRY_SECONDS);
            continue;
        }
        const char *refusal = admit(server, &channel);
        if (refusal) {
            /* A new socket's buffer is empty, so this does not block. */
            channel_reply(&channel, "error", json_text_new(refusal));
            channel_clear(&channel);
        }
    }
}

int control_server_new(struct control_handler handler, struct control_server **server,
                       struct problem *problem)
{
    /* An abstract socket needs no folder and leaves nothing behind. Nobody can guess this name. */
    g_autofree char *unique = g_uuid_string_random();
    g_autofree char *name = g_strconcat("landlordfs/", unique, NULL);
    struct sockaddr_un address;
    socklen_t length = channel_address(name, &address);
    auto_fd listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (listener < 0 || bind(listener, (struct sockaddr *)&address, length) != 0 ||
        listen(listener, SOMAXCONN) != 0) {
        int error = errno;
        return problem_set(problem, -error,
                           "cannot listen for landlordctl: %s; allow this process Unix sockets",
                           strerror(error));
    }
    struct control_server *made = g_new(struct control_server, 1);
    *made = (struct control_server){
        .handler = handler,
        .address = g_steal_pointer(&name),
        .owner = geteuid(),
        .listener = g_steal_fd(&listener),
        .workers = workers_new("control", CONTROL_MAX_CLIENTS),
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .changed = PTHREAD_COND_INITIALIZER,
        .clients = g_ptr_array_new(),
    };
    made->acceptor = thread_start("listen", accept_clients, made);
    *server = made;
    return 0;
}

const char *control_server_address(const struct control_server *server)
{
    return server->address;
}

static void stop_listening(struct control_server *server)
{
    WITH_LOCK(&server->lock);
    server->stopping = true;
    shutdown(server->listener, SHUT_RDWR);
    pthread_cond_signal(&server->changed);
}

static void hang_up_on_all(struct control_server *server)
{
    WITH_LOCK(&server->lock);
    for (unsigned i = 0; i < server->clients->len; i++) {
        const struct client *client = server->clients->pdata[i];
        shutdown(client->call.channel.fd, SHUT_RDWR);
    }
}

void control_server_free(struct control_server *server)
{
    if (!server)
        return;
    stop_listening(server);
    pthread_join(server->acceptor, NULL);
    hang_up_on_all(server);
    workers_free(server->workers);
    io_close(&server->listener);
    g_ptr_array_unref(server->clients);
    g_free(server->address);
    g_free(server);
}
