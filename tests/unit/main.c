/* Runs one suite. check's variables steer it: CK_RUN_CASE, CK_VERBOSITY, and CK_FORK=no for gdb. */
#include "tests/unit/unit.h"

#include <stdlib.h>

int main(void)
{
    /* The limit is there to end a hang. check's own 4 s is too short for a busy, sanitized run. */
    setenv("CK_DEFAULT_TIMEOUT", "120", 0);

    SRunner *runner = srunner_create(unit_suite());
    srunner_run_all(runner, CK_ENV);
    int run = srunner_ntests_run(runner);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return run > 0 && failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
