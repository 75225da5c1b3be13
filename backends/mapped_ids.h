/* The table in a uidfile or a gidfile: which local user or group stands for which remote id. */
#pragma once

#include "base/problem.h"

#include <stdbool.h>
#include <stdint.h>

struct id_table;

enum id_kind {
    ID_USERS,
    ID_GROUPS,
};

/* With `skips_strangers`, a name that this machine does not know is no error. */
int id_table_read(const char *path, enum id_kind kind, bool skips_strangers,
                  struct id_table **table, struct problem *problem);
void id_table_free(struct id_table *table);

/* Both return false, and leave `id` alone, if the table lacks it. Any thread. */
bool id_table_to_local(const struct id_table *table, uint32_t *id);
bool id_table_to_remote(const struct id_table *table, uint32_t *id);
