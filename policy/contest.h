/*
 * Every online policy at one budget, fed the same requests, and the verdict that `auto` follows.
 *
 * Memory is bounded by sampling. When a shadow holds too many files, the contest raises a floor on
 * sizes. A file below the floor is dropped with a chance of one half, or else stands for two: its
 * size and cost are doubled, again and again until it reaches the floor. The budget, each file's
 * cost per byte and the expected totals stay the same, and large files are always counted exactly.
 * The key decides the draw, so all shadows keep the same files.
 */
#pragma once

#include "policy/shadows.h"

/* How many files a shadow at the mount's own budget holds before sampling begins. */
#define CONTEST_FILES 32768

struct contest;

/* All shadows take the refresh and seed of `chosen`, which may be `auto`. */
struct contest *contest_new(uint64_t budget, const struct policy_choice *chosen, size_t file_limit);
void contest_free(struct contest *contest);

/* These do for one budget what their namesakes in shadows.h do. */
void contest_preload(struct contest *contest, uint64_t key, uint64_t size, double cost);
void contest_request(struct contest *contest, uint64_t key, uint64_t size, double cost);
void contest_reconfigure(struct contest *contest, uint64_t budget,
                         const struct policy_choice *chosen);
const struct policy_choice *contest_leader(const struct contest *contest);
GBytes *contest_save_leader(const struct contest *contest);

/* Appends a struct shadow_row for each shadow. */
void contest_report(const struct contest *contest, GArray *rows);
