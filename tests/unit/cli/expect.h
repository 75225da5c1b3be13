#pragma once

#include "tests/unit/unit.h"

#include <glib.h>
#include <string.h>

#define expect_words(text, words)                                                                  \
    ck_assert_msg(strstr(text, words), "\"%s\" lacks \"%s\"", text, words)

/* Runs `test` once for each row of `rows`, with its index in _i. */
#define add_rows(tcase, test, rows) tcase_add_loop_test(tcase, test, 0, G_N_ELEMENTS(rows))
