/*
 * Judges a host key as ssh would. ssh-keygen finds the host's lines, because libssh2's own reader
 * overlooks revoked keys, negated patterns and wildcards.
 */
#pragma once

#include "backends/ssh/patience.h"
#include "backends/ssh/target.h"

struct known_hosts;

/* Gives -ENOTSUP, and the reason as a phrase, where only the ssh program can judge. */
int known_hosts_load(const struct target *target, const struct patience *patience,
                     struct known_hosts **known, struct problem *reason);
void known_hosts_free(struct known_hosts *known);

/* Whether ssh would ask about the host, record it or refuse it, whatever its key. */
bool known_hosts_is_first_visit(const struct known_hosts *known);

/* Whether to ask the server for a key of this type. Another type would look like a changed key. */
bool known_hosts_wants(const struct known_hosts *known, const char *type);

/* 0, -EKEYREJECTED for a changed or revoked key, or -ENOKEY for one that is not known. */
int known_hosts_check(const struct known_hosts *known, GBytes *key, struct problem *problem);
