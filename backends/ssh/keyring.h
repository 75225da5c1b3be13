/* Those of the user's keys that ssh would offer and libssh2 can use, in ssh's order. */
#pragma once

#include "backends/ssh/patience.h"
#include "backends/ssh/target.h"

struct user_key {
    GBytes *public;
    GBytes *private; /* the text of its file, or NULL if the agent signs */
};

struct keyring {
    char *agent;  /* the path of its socket, or NULL */
    GArray *keys; /* of struct user_key; never empty */
};

/* Gives -ENOTSUP, and the reason as a phrase, where the login is one for the ssh program. */
int keyring_load(const struct target *target, const struct patience *patience,
                 struct keyring *keyring, struct problem *reason);

/* Wipes the private keys. A keyring of zeros needs nothing. */
void keyring_clear(struct keyring *keyring);
