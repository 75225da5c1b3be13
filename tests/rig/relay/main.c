/*
 * relay PORT: a slow and unreliable link to a server on 127.0.0.1.
 *
 * It takes one command a line on standard input, and ends when that does. It prints its state as a
 * line of JSON at the start and after each command, which by then is in force. Send a command only
 * after the answer to the one before.
 *
 *   round-trip SECONDS   rate BYTES_A_SECOND (0: no limit)   queue SECONDS
 *   stalled 0|1          refusing 0|1                        cut
 *   cut-up BYTES         cut-down BYTES                      state
 */
#include "tests/rig/relay/relay.h"

#include <err.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <unistd.h>

static void print_state(const struct relay *relay)
{
    printf("{\"port\": %u, \"bytes_up\": %" PRIu64 ", \"bytes_down\": %" PRIu64
           ", \"accepted\": %" PRIu64 ", \"open\": %u, \"cuts\": %" PRIu64 "}\n",
           ntohs(relay->address.sin_port), relay->links[UP].delivered, relay->links[DOWN].delivered,
           relay->accepted, relay->connections->len, relay->cuts);
    fflush(stdout);
}

static void obey(struct relay *relay, char *line)
{
    struct link *up = &relay->links[UP];
    struct link *down = &relay->links[DOWN];
    char *rest = line;
    const char *command = strsep(&rest, " \n");
    double value = rest ? g_ascii_strtod(rest, NULL) : 0;
    if (!(value >= 0 && value < 1e18))
        errx(2, "the value for '%s' is out of range", command);

    if (g_str_equal(command, "round-trip"))
        up->delay = down->delay = value / 2;
    else if (g_str_equal(command, "rate"))
        up->rate = down->rate = value;
    else if (g_str_equal(command, "queue"))
        up->queue = down->queue = value;
    else if (g_str_equal(command, "stalled"))
        relay->stalled = value > 0;
    else if (g_str_equal(command, "refusing"))
        relay_listen(relay, value == 0);
    else if (g_str_equal(command, "cut"))
        relay_cut(relay);
    else if (g_str_equal(command, "cut-up"))
        up->cut_at = up->delivered + (uint64_t)value;
    else if (g_str_equal(command, "cut-down"))
        down->cut_at = down->delivered + (uint64_t)value;
    else if (!g_str_equal(command, "state"))
        errx(2, "unknown command '%s'", command);
}

int main(int argc, char **argv)
{
    guint64 port = 0;
    if (argc != 2 || !g_ascii_string_to_unsigned(argv[1], 10, 1, UINT16_MAX, &port, NULL))
        errx(2, "give the port of a server on 127.0.0.1");

    /* Parcels come and go too fast to give their pages back to the kernel each time. */
    mallopt(M_MMAP_THRESHOLD, 1 << 20);
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    prctl(PR_SET_TIMERSLACK, 1UL);

    static struct relay relay;
    relay_open(&relay, (uint16_t)port);
    for (;;) {
        print_state(&relay);
        relay_run(&relay, STDIN_FILENO);
        char line[128];
        if (!fgets(line, sizeof line, stdin))
            return EXIT_SUCCESS;
        obey(&relay, line);
    }
}
