/* The inside of the sender: sender.c runs the steps, and waits.c waits for them. */
#pragma once

#include "fs/tree/writeback/sender.h"

/* A change rests this long, so that a temporary file is gone before anything is sent about it. */
#define REST_SECONDS 0.25
#define LOOK_SECONDS 0.05

struct sender {
    pthread_t thread;
    pthread_cond_t wake;
    struct workers *workers;
    GPtrArray *steps; /* running */
    bool stopping;
    bool asleep;  /* until something is recorded */
    bool stirred; /* a step has ended since the last look */
    bool probing;
    double haste_until; /* nothing rests until then */
    double idle_at;     /* a look in haste found nothing to do, and nothing to wait for */
    double secured_at;
};

/* Logs what is left to send, if anything is. */
void sender_log_unsent(const struct tree *tree);

/* Whether requests fail at once. */
bool sender_is_out_of_reach(const struct tree *tree);
