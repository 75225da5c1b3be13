/* What the workloads share. Each one requests files until the generator is done. */
#pragma once

#include "policy/random.h"
#include "policy/sim/workload.h"

struct generator {
    const struct workload_settings *settings;
    uint64_t random;
    uint64_t remaining;
    workload_sink *sink;
    void *context;
};

static inline bool generator_done(const struct generator *generator)
{
    return generator->remaining == 0;
}

/* Does nothing once the generator is done. */
void generator_request(struct generator *generator, uint64_t key);

/* Draws ranks from 1 to `count`, each in proportion to its weight. */
struct lottery {
    double *sums;
    uint64_t count;
};

typedef double lottery_weight(const struct workload_settings *settings, double rank);

struct lottery lottery_new(const struct generator *generator, uint64_t count,
                           lottery_weight *weight);
void lottery_clear(struct lottery *lottery);
uint64_t lottery_draw(const struct lottery *lottery, struct generator *generator);
#define auto_lottery __attribute__((cleanup(lottery_clear))) struct lottery

/* 1/rank^skew */
lottery_weight lottery_power_law;

/* everyday.c */
void workload_zipf(struct generator *generator);
void workload_loop(struct generator *generator);
void workload_scan(struct generator *generator);
void workload_phases(struct generator *generator);

/* young.c */
void workload_nested(struct generator *generator);
void workload_diffuse(struct generator *generator);
void workload_diffuse_fifo(struct generator *generator);

/* becchetti.c */
void workload_convex(struct generator *generator);
void workload_concave(struct generator *generator);
void workload_concentrated(struct generator *generator);
void workload_locality(struct generator *generator);

/* boyar.c */
void workload_lru_k_lapse(struct generator *generator);
void workload_lru_k_worst(struct generator *generator);
void workload_lru_k_best(struct generator *generator);
