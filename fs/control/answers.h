/* Carries out landlordctl's requests on a tree. The fields of the answers are those of --json. */
#pragma once

#include "fs/control/server.h"

/* Filled in by its user, for whom it must outlive the server. */
struct answers {
    struct tree *tree;
    const char *remote;
    const char *mountpoint;
    const char *cache_dir;
    double mounted_at;      /* by clock_now() */
    _Atomic double refresh; /* it outlasts a change of policy; NAN if none was chosen */
};

struct control_handler answers_handler(struct answers *answers);
