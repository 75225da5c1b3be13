/* A command line, with one argument on each line of the input. */
#include "cli/options/arguments.h"
#include "tests/fuzz/fuzz.h"

#include <string.h>

/* Such an input could have any file of this machine read. The word may be spelt with escapes. */
static bool may_name_a_config(const char *text)
{
    g_autoptr(GString) plain = g_string_new(NULL);
    for (const char *at = text; *at; at++) {
        if (at[0] == '\\' && (at[1] == '1' || g_str_has_prefix(at + 1, "075")))
            return true;
        if (*at != '\\')
            g_string_append_c(plain, g_ascii_tolower(*at));
    }
    return strstr(plain->str, "config=") != NULL;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup((const char *)data, size);
    if (!text || may_name_a_config(text))
        return 0;
    g_auto(GStrv) given = g_strsplit(text, "\n", -1);
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_strv_builder_add(builder, "landlordfs");
    g_strv_builder_add(builder, "-oconfig=/dev/null");
    g_strv_builder_addv(builder, (const char **)given);
    g_auto(GStrv) argv = g_strv_builder_end(builder);

    g_autoptr(mount_choices) settings = settings_new();
    struct problem problem = {""};
    int wish = arguments_read((int)g_strv_length(argv), argv, settings, &problem);
    if (wish < 0) {
        g_assert_true(*problem.text);
    } else if (wish == ARGUMENTS_MOUNT) {
        g_assert_true(settings->local ? settings->local[0] == '/' : settings->ssh.host != NULL);
        g_assert_true(settings->mount.mountpoint[0] == '/');
        g_assert_true(settings->sftp.timeout > 0);
        g_assert_true(settings->tree.cache.budget.bytes <= INT64_MAX);
    }
    return 0;
}
