/*
 * The ledger passes the mount's requests on to the shadows and to the trace file, on a thread of
 * its own. A miss learns its cost only when its fetch ends, so it is entered with an estimate and
 * settled later; the requests behind it wait their turn.
 *
 * Any thread may call these, and those that do not say "blocks" are safe under the tree's lock.
 */
#pragma once

#include "policy/shadows.h"

struct ledger;

/* What a file takes to fetch, and what the policy is told about that. */
struct price {
    double seconds;
    double cost;
};

/* `trace` is a path or NULL. An existing trace is continued; any other file is refused. */
int ledger_new(const char *trace, struct ledger **ledger, struct problem *problem);

/* Blocks. Sets the budget and the policy in charge, and must come before the first request. */
void ledger_configure(struct ledger *ledger, uint64_t budget, const struct policy_choice *choice);

/* As shadows_preload(). */
void ledger_preload(struct ledger *ledger, uint64_t key, uint64_t size, double cost);

/* Blocks, to pass on what is left. */
void ledger_free(struct ledger *ledger);

/* Whether ledger_enter() has a use for paths. */
bool ledger_wants_paths(const struct ledger *ledger);

/* Returns a ticket, above 0. One that is `estimated` must be settled. */
uint64_t ledger_enter(struct ledger *ledger, uint64_t key, uint64_t size, struct price price,
                      bool estimated, const char *path);

/* With a NULL price the estimate stands. Ticket 0 is ignored. */
void ledger_settle(struct ledger *ledger, uint64_t ticket, const struct price *price);

/* The policy that `auto` should follow. */
struct policy_choice ledger_leader(struct ledger *ledger);

/* What the leader knew when it took the lead under `auto`, once. Otherwise NULL. */
GBytes *ledger_take_advice(struct ledger *ledger);

/* Blocks. As shadows_report(), after every request so far. */
GArray *ledger_report(struct ledger *ledger, bool all_sizes);
