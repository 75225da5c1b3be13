/* The bytes of a config file. */
#include "cli/options/config.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(config_file) config = NULL;
    struct problem problem = {""};
    if (config_parse("/etc/config", (const char *)data, size, &config, &problem) != 0) {
        g_assert_true(g_str_has_prefix(problem.text, "/etc/config"));
        return 0;
    }
    /* What was checked when it was read cannot fail later. */
    g_autoptr(mount_choices) settings = settings_new();
    g_assert_cmpint(config_apply(config, "work", settings, &problem), ==, 0);
    config_nearest_mount(config, "wrok");
    return 0;
}
