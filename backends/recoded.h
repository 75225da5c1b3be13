/*
 * A backend that shows another's names in a different character set, as libfuse's iconv module
 * does.
 *
 * A name that the server's set cannot spell is not found, and cannot be made (-EILSEQ). An entry of
 * the server's that cannot be converted is left out of its listing, with a warning.
 */
#pragma once

#include "backends/backend.h"

/*
 * The sets are named as for iconv(1), and NULL is UTF-8. Takes over `inner`, and frees it on
 * failure too. Where the two are the same, the result is `inner` itself. A set that is unknown, or
 * that does not agree with ASCII, gives -EINVAL.
 */
int recoded_backend_new(const char *server_set, const char *shown_set, struct backend *inner,
                        struct backend **backend, struct problem *problem);
