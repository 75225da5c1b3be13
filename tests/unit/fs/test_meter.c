#include "fs/transfer/meter.h"
#include "tests/unit/unit.h"

#include <glib.h>
#include <math.h>

#define PIECE 131072

/* A link on which replies come in order, each a round trip after its request at the earliest. */
struct link {
    double latency, bandwidth;
    double now;
    struct meter meter;
};

static struct link link_new(double latency, double bandwidth)
{
    struct link link = {latency, bandwidth, 1, {.latency = 0}};
    for (int i = 0; i < 4; i++) {
        double delay = i == 2 ? 1 : 0;
        meter_note_trip(&link.meter,
                        &(struct backend_reply){.sent_at = link.now,
                                                .answered_at = link.now + latency + delay});
        link.now += latency + delay;
    }
    return link;
}

/* Asks for one window and takes in its replies. Returns the time that they had to themselves. */
static double fetch_window(struct link *link, double stall)
{
    double sent_at = link->now;
    double own = 0;
    for (uint64_t left = meter_window(&link->meter) / PIECE; left > 0; left--) {
        struct backend_reply reply = {.sent_at = sent_at, .turn_at = link->now};
        link->now = fmax(link->now, sent_at + link->latency) + PIECE / link->bandwidth + stall;
        reply.answered_at = link->now;
        own += meter_note_data(&link->meter, &reply, PIECE);
        stall = 0;
    }
    return own;
}

static const double links[][2] = {{0.03, 12.5e6}, {0.08, 125e6}, {0.3, 250e3}};

START_TEST(the_estimate_finds_the_link_and_the_window_fills_it)
{
    struct link link = link_new(links[_i][0], links[_i][1]);
    for (int i = 0; i < 10; i++)
        fetch_window(&link, 0);
    ck_assert_double_eq_tol(link.meter.latency, link.latency, 1e-6);
    ck_assert_double_eq_tol(meter_bandwidth(&link.meter) / link.bandwidth, 1, 0.1);
    ck_assert_double_ge((double)meter_window(&link.meter), link.latency * link.bandwidth);
}
END_TEST

START_TEST(a_stall_is_charged_to_its_file_and_not_to_the_link)
{
    struct link link = link_new(0.03, 12.5e6);
    for (int i = 0; i < 20; i++)
        fetch_window(&link, 0);
    ck_assert_double_gt(fetch_window(&link, 5), 5);
    ck_assert_double_gt(meter_bandwidth(&link.meter), 0.9 * link.bandwidth);
}
END_TEST

START_TEST(connections_that_share_the_link_measure_all_of_it)
{
    struct link link = link_new(0.08, 125e6);
    double piece_seconds = PIECE / link.bandwidth;
    for (int i = 4; i < 2000; i++) {
        double now = link.now + i * piece_seconds;
        struct backend_reply reply = {
            .sent_at = now - 0.12, .answered_at = now, .turn_at = now - 4 * piece_seconds};
        meter_note_data(&link.meter, &reply, PIECE);
    }
    ck_assert_double_eq_tol(meter_bandwidth(&link.meter) / link.bandwidth, 1, 0.1);
}
END_TEST

START_TEST(a_surprise_counts_in_part_until_it_is_repeated)
{
    struct link link = link_new(0.03, 12.5e6);
    double usual = meter_predict(&link.meter, 8192);
    ck_assert_double_eq(meter_damp(&link.meter, 8192, 1.5 * usual, 0), 1.5 * usual);
    double first = meter_damp(&link.meter, 8192, 2, 0);
    double second = meter_damp(&link.meter, 8192, 2, first);
    ck_assert(first > 10 * usual && first < 1.2 && second > first && second <= 2);
    ck_assert_double_lt(meter_damp(&link.meter, 8192, usual, first), 0.6 * first);
}
END_TEST

Suite *unit_suite(void)
{
    Suite *suite = suite_create("meter");
    TCase *all = tcase_create("all");
    tcase_add_loop_test(all, the_estimate_finds_the_link_and_the_window_fills_it, 0,
                        G_N_ELEMENTS(links));
    tcase_add_test(all, a_stall_is_charged_to_its_file_and_not_to_the_link);
    tcase_add_test(all, connections_that_share_the_link_measure_all_of_it);
    tcase_add_test(all, a_surprise_counts_in_part_until_it_is_repeated);
    suite_add_tcase(suite, all);
    return suite;
}
