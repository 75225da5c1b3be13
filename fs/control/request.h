/* What landlordctl asks of a mount, and its form on the wire. */
#pragma once

#include "base/json.h"
#include "fs/tree/admin.h"

enum request_command {
    REQUEST_STATUS,
    REQUEST_LS,
    REQUEST_ACT,
    REQUEST_SYNC,
    REQUEST_COMPARE,
    REQUEST_SET,
};

struct request {
    enum request_command command;
    char **paths;            /* ls, act: in the form of admin.h; they end with NULL */
    enum tree_action action; /* act */
    bool all_sizes;          /* compare */

    /* set */
    bool has_policy, has_refresh, has_budget;
    struct policy_choice policy;
    double refresh;
    struct budget_choice budget;
};

typedef struct request control_request;

/* Frees the paths. */
void request_clear(struct request *request);
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(control_request, request_clear)

json_object *request_encode(const struct request *request);

/* Lets nothing through that the tree could not take. */
int request_decode(json_object *message, struct request *request, struct problem *problem);
