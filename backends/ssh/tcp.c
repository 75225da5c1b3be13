#include "backends/ssh/tcp.h"

#include "base/clock.h"
#include "base/io.h"
#include "base/lock.h"
#include "base/workers.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/eventfd.h>

/* getaddrinfo(3) cannot be interrupted, so it gets a thread that may outlive the dial. */
struct lookup {
    atomic_int owners;
    char *host;
    char *port;
    struct addrinfo hints;
    int done_fd;
    atomic_int result; /* publishes `addresses` */
    struct addrinfo *addresses;
};

static void lookup_release(struct lookup *lookup)
{
    if (atomic_fetch_sub(&lookup->owners, 1) > 1)
        return;
    if (lookup->addresses)
        freeaddrinfo(lookup->addresses);
    io_close(&lookup->done_fd);
    g_free(lookup->host);
    g_free(lookup->port);
    g_free(lookup);
}

static void *look_up(void *argument)
{
    struct lookup *lookup = argument;
    lookup->result = getaddrinfo(lookup->host, lookup->port, &lookup->hints, &lookup->addresses);
    eventfd_write(lookup->done_fd, 1);
    return NULL;
}

static void *look_up_and_release(void *argument)
{
    look_up(argument);
    lookup_release(argument);
    return NULL;
}

static int find_addresses(const char *host, const char *port, int family,
                          const struct patience *patience, struct addrinfo **addresses,
                          struct problem *problem)
{
    struct lookup *lookup = g_new(struct lookup, 1);
    *lookup = (struct lookup){
        .owners = 1,
        .host = g_strdup(host),
        .port = g_strdup(port),
        .hints = {.ai_family = family, .ai_socktype = SOCK_STREAM},
        .done_fd = eventfd(0, EFD_CLOEXEC),
    };
    int error = 0;
    if (g_hostname_is_ip_address(host) || lookup->done_fd < 0) {
        look_up(lookup);
    } else {
        lookup->owners++;
        pthread_detach(thread_start("lookup", look_up_and_release, lookup));
        error = patience_wait(patience, lookup->done_fd, POLLIN);
    }
    if (error)
        patience_explain(patience, error, host, problem);
    else if (lookup->result)
        error = problem_set(problem, -EHOSTDOWN,
                            "cannot reach %s: %s; check the host's name and the network", host,
                            gai_strerror(lookup->result));
    else
        *addresses = g_steal_pointer(&lookup->addresses);
    lookup_release(lookup);
    return error;
}

static int connect_to(const struct addrinfo *address, const struct patience *patience)
{
    auto_fd fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || (connect(fd, address->ai_addr, address->ai_addrlen) < 0 && errno != EINPROGRESS))
        return -errno;
    int error = patience_wait(patience, fd, POLLOUT);
    if (error)
        return error;
    getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
    if (error)
        return -error;
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    return g_steal_fd(&fd);
}

int tcp_connect(const char *host, const char *port, int family, const struct patience *patience,
                struct problem *problem)
{
    struct addrinfo *addresses = NULL;
    int result = find_addresses(host, port, family, patience, &addresses, problem);
    if (result)
        return result;
    for (const struct addrinfo *address = addresses; address; address = address->ai_next) {
        /* An address that stays silent, as over broken IPv6, must leave time for the next. */
        struct patience share = *patience;
        if (address->ai_next)
            share.deadline -= (share.deadline - clock_now()) / 2;
        result = connect_to(address, &share);
        if (result >= 0 || result == -ECANCELED)
            break;
    }
    freeaddrinfo(addresses);
    if (result >= 0)
        return result;
    if (result == -ECANCELED || result == -ETIMEDOUT)
        return patience_explain(patience, result, host, problem);
    return problem_set(problem, -EHOSTDOWN,
                       "cannot reach %s port %s: %s; check the host, the port and the network",
                       host, port, strerror(-result));
}

void tcp_keep_alive(int socket, int seconds)
{
    setsockopt(socket, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPIDLE, &seconds, sizeof seconds);
    setsockopt(socket, IPPROTO_TCP, TCP_KEEPINTVL, &seconds, sizeof seconds);
}
