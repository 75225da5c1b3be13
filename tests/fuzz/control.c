/* What a mount reads from its control socket. */
#include "fs/control/channel.h"
#include "fs/control/request.h"
#include "tests/fuzz/fuzz.h"

#include <sys/mman.h>
#include <unistd.h>

/* A request that is let through is the same after another trip over the wire. */
static void check_round_trip(const struct request *request)
{
    g_autoptr(json_object) first = request_encode(request);
    g_auto(control_request) again = {0};
    g_assert_cmpint(request_decode(first, &again, NULL), ==, 0);
    g_autoptr(json_object) second = request_encode(&again);
    g_assert_true(json_object_equal(first, second));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_auto(control_channel) channel = {.fd = memfd_create("input", 0)};
    g_assert_cmpint(pwrite(channel.fd, data, size, 0), ==, (ssize_t)size);
    for (;;) {
        g_autoptr(json_object) message = NULL;
        if (channel_receive(&channel, &message) != 0)
            return 0;
        g_auto(control_request) request = {0};
        struct problem problem = {""};
        if (request_decode(message, &request, &problem) == 0)
            check_round_trip(&request);
        else
            g_assert_true(*problem.text);
    }
}
