#include "tests/rig/relay/relay.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#define CONNECTIONS_MAX 256

/* Watched descriptors: these, then two for each flow. */
enum {
    WATCH_CONTROL,
    WATCH_LISTENER,
    WATCH_FLOWS
};

struct connection {
    struct flow flows[DIRECTIONS];
    const struct pollfd *sources[DIRECTIONS]; /* in the current round's watches */
};

struct watches {
    struct pollfd fds[WATCH_FLOWS + CONNECTIONS_MAX * DIRECTIONS * 2];
    unsigned count;
    double wake_at;
};

static double seconds_now(void)
{
    return (double)g_get_monotonic_time() / G_USEC_PER_SEC;
}

static void turn_on(int fd, int level, int option)
{
    int on = 1;
    setsockopt(fd, level, option, &on, sizeof on);
}

static int bound_socket(const struct sockaddr_in *address)
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    turn_on(fd, SOL_SOCKET, SO_REUSEADDR);
    if (bind(fd, (const struct sockaddr *)address, sizeof *address) < 0)
        err(EXIT_FAILURE, "cannot bind a port");
    return fd;
}

static void connection_free(void *pointer)
{
    struct connection *connection = pointer;
    for (int way = 0; way < DIRECTIONS; way++) {
        close(connection->flows[way].from);
        flow_clear(&connection->flows[way]);
    }
    g_free(connection);
}

void relay_open(struct relay *relay, uint16_t target_port)
{
    struct sockaddr_in loopback = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    *relay = (struct relay){
        .links = {{.cut_at = UINT64_MAX}, {.cut_at = UINT64_MAX}},
        .target = loopback,
        .holder = bound_socket(&loopback),
        .listener = -1,
        .connections = g_ptr_array_new_with_free_func(connection_free),
    };
    relay->target.sin_port = htons(target_port);
    socklen_t size = sizeof relay->address;
    getsockname(relay->holder, (struct sockaddr *)&relay->address, &size);
    relay_listen(relay, true);
}

void relay_listen(struct relay *relay, bool listening)
{
    if (listening && relay->listener < 0) {
        relay->listener = bound_socket(&relay->address);
        if (listen(relay->listener, CONNECTIONS_MAX) < 0)
            err(EXIT_FAILURE, "cannot listen");
    } else if (!listening && relay->listener >= 0) {
        close(relay->listener);
        relay->listener = -1;
    }
}

static void reset_at_close(int fd)
{
    struct linger none = {.l_onoff = 1, .l_linger = 0};
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &none, sizeof none);
}

void relay_cut(struct relay *relay)
{
    for (unsigned i = 0; i < relay->connections->len; i++) {
        struct connection *connection = relay->connections->pdata[i];
        reset_at_close(connection->flows[UP].from);
        reset_at_close(connection->flows[DOWN].from);
    }
    g_ptr_array_set_size(relay->connections, 0);
    relay->cuts++;
}

static void accept_connection(struct relay *relay, double now)
{
    int client = accept4(relay->listener, NULL, NULL, SOCK_NONBLOCK);
    if (client < 0)
        return;
    relay->accepted++;

    int server = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(server, (struct sockaddr *)&relay->target, sizeof relay->target) < 0) {
        reset_at_close(client);
        close(client);
        close(server);
        return;
    }
    fcntl(server, F_SETFL, O_NONBLOCK);
    turn_on(client, IPPROTO_TCP, TCP_NODELAY);
    turn_on(server, IPPROTO_TCP, TCP_NODELAY);

    /* The client may send once it has the SYN-ACK, and the server once it has the ACK of that. */
    struct link *up = &relay->links[UP];
    struct link *down = &relay->links[DOWN];
    double client_ready = now + up->delay + down->delay;
    struct connection *connection = g_new0(struct connection, 1);
    connection->flows[UP] =
        (struct flow){.link = up, .from = client, .to = server, .opens_at = client_ready};
    connection->flows[DOWN] = (struct flow){
        .link = down, .from = server, .to = client, .opens_at = client_ready + up->delay};
    g_ptr_array_add(relay->connections, connection);
}

/* Watches `fd` if its time has come, and otherwise wakes when it does. */
static const struct pollfd *watch(struct watches *watches, int fd, short events, double due,
                                  double now)
{
    if (due > now)
        watches->wake_at = MIN(watches->wake_at, due);
    watches->fds[watches->count] = (struct pollfd){.fd = due <= now ? fd : -1, .events = events};
    return &watches->fds[watches->count++];
}

static void wait_for_work(struct relay *relay, int control, struct watches *watches)
{
    double now = seconds_now();
    bool accepting = !relay->stalled && relay->connections->len < CONNECTIONS_MAX;
    watches->count = 0;
    watches->wake_at = INFINITY;
    watch(watches, control, POLLIN, now, now);
    watch(watches, accepting ? relay->listener : -1, POLLIN, now, now);
    for (unsigned i = 0; i < relay->connections->len && !relay->stalled; i++) {
        struct connection *connection = relay->connections->pdata[i];
        for (int way = 0; way < DIRECTIONS; way++) {
            const struct flow *flow = &connection->flows[way];
            connection->sources[way] = watch(watches, flow->from, POLLIN, flow_takes_at(flow), now);
            watch(watches, flow->to, POLLOUT, flow_arrives_at(flow), now);
        }
    }

    double whole = 0;
    double fraction = modf(MIN(watches->wake_at - now, 3600), &whole);
    struct timespec timeout = {.tv_sec = (time_t)whole, .tv_nsec = (long)(fraction * 1e9)};
    if (ppoll(watches->fds, watches->count, &timeout, NULL) < 0 && errno != EINTR)
        err(EXIT_FAILURE, "cannot wait");
}

/* Senders take turns, as their packets would mix in a router's queue. */
static void take_all(struct relay *relay, enum direction way, double now)
{
    unsigned count = relay->connections->len;
    unsigned first = relay->turn[way];
    for (unsigned i = 0; i < count; i++) {
        unsigned index = (first + i) % count;
        struct connection *connection = relay->connections->pdata[index];
        struct flow *flow = &connection->flows[way];
        if (connection->sources[way]->revents && flow_takes_at(flow) <= now) {
            flow_take(flow, now);
            relay->turn[way] = index + 1;
        }
    }
}

static void deliver_all(struct relay *relay, double now)
{
    for (unsigned i = relay->connections->len; i-- > 0;) {
        struct flow *flows = ((struct connection *)relay->connections->pdata[i])->flows;
        flow_deliver(&flows[UP], now);
        flow_deliver(&flows[DOWN], now);
        if (flows[UP].ended && flows[DOWN].ended)
            g_ptr_array_remove_index(relay->connections, i);
    }
    for (int way = 0; way < DIRECTIONS; way++) {
        struct link *link = &relay->links[way];
        if (link->delivered == link->cut_at) {
            link->cut_at = UINT64_MAX;
            relay_cut(relay);
        }
    }
}

void relay_run(struct relay *relay, int control)
{
    struct watches watches;
    do {
        wait_for_work(relay, control, &watches);
        if (relay->stalled)
            continue;
        double now = seconds_now();
        take_all(relay, UP, now);
        take_all(relay, DOWN, now);
        deliver_all(relay, now);
        if (watches.fds[WATCH_LISTENER].revents)
            accept_connection(relay, now);
    } while (!watches.fds[WATCH_CONTROL].revents);
}
