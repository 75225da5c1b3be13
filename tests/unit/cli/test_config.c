#include "cli/options/config.h"
#include "cli/options/config_text.h"
#include "cli/options/options.h"
#include "tests/unit/cli/expect.h"

static const char sample[] =
    "# Défauts\n"
    "policy = \"LRU-2\"; // for all\n"
    "cache_size = \"20G\"; Prefetch = FALSE; IdentityFile = \"common\";\n"
    "mounts = { /* two\n lines */\n"
    "  work = { remote = \"me@work:/srv/café\"; mountpoint = \"~/work\"; cache_size = \"5g\";\n"
    "           cache_dir = \"kept\"; IdentityFile = [\"a\", \"b\"]; Compression = true;\n"
    "           rules = ( { match = \"a#b//*\"; exclude = true; pin = false; } ); };\n"
    "};\n"
    "rules = ( { match = \"*.mkv\"; COST = \"Latency\"; }, { match = \"docs/**\"; pin = true; } "
    ");\n";

static struct problem problem;

static struct settings *settings_of(const char *bytes, size_t length, const char *name)
{
    g_autoptr(config_file) config = NULL;
    struct settings *settings = settings_new();
    ck_assert_msg(config_parse("/etc/lfs/config", bytes, length, &config, &problem) == 0, "%s",
                  problem.text);
    ck_assert_int_eq(config_apply(config, name, settings, &problem), 0);
    return settings;
}

static void expect_sample(const char *bytes, size_t length)
{
    g_setenv("HOME", "/", TRUE);
    g_autoptr(mount_choices) settings = settings_of(bytes, length, "work");
    settings_begin_layer(settings, NULL);
    ck_assert_int_eq(option_apply(settings, "IdentityFile", "typed", &problem), 0);
    ck_assert_int_eq(settings_finish(settings, &problem), 0);
    ck_assert_uint_eq(settings->tree.cache.policy.depth, 2);
    ck_assert_uint_eq(settings->tree.cache.budget.bytes, 5ULL << 30);
    ck_assert(!settings->tree.prefetch);
    ck_assert_str_eq(settings->sftp.folder, "/srv/café");
    ck_assert_str_eq(settings->mount.mountpoint, "/work");
    ck_assert_str_eq(settings->tree.cache.folder, "/etc/lfs/kept");
    g_autofree char *ssh = g_strjoinv(" ", (char **)settings->ssh.options);
    ck_assert_str_eq(
        ssh,
        "IdentityFile=typed IdentityFile=a IdentityFile=b Compression=yes IdentityFile=common");

    const struct tree_rule *rules = settings->tree.rules;
    ck_assert_uint_eq(settings->tree.rule_count, 3);
    ck_assert(rules[0].has_cost && rules[0].cost == COST_LATENCY && rules[0].pin == RULE_SILENT);
    ck_assert(rules[1].pin == RULE_ON && !rules[1].has_cost);
    ck_assert(rules[2].pin == RULE_OFF && rules[2].exclude == RULE_ON);
    ck_assert_str_eq(rules[2].match, "a#b//*");
}

static const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};

START_TEST(a_file_means_the_same_however_it_was_saved)
{
    static const char *const line_ends[] = {"\n", "\r\n", "\r", "\xc2\xa0\n"};
    for (size_t i = 0; i < 2 * G_N_ELEMENTS(line_ends); i++) {
        g_autoptr(GString) text = g_string_new(sample);
        g_string_replace(text, "\n", line_ends[i / 2], 0);
        g_string_prepend(text, i % 2 ? "\xef\xbb\xbf" : "");
        size_t length = 0;
        g_autofree char *bytes =
            g_convert(text->str, -1, encodings[_i], "UTF-8", NULL, &length, NULL);
        expect_sample(bytes, length);
    }
}
END_TEST

START_TEST(other_mounts_get_the_defaults_alone)
{
    g_autoptr(mount_choices) settings = settings_of(sample, strlen(sample), "host:");
    ck_assert_ptr_null(settings->remote);
    ck_assert_uint_eq(settings->tree.cache.budget.bytes, 20ULL << 30);
    ck_assert_uint_eq(settings->rules->len, 2);
}
END_TEST

static const struct {
    const char *text;
    uint64_t bytes;
} bare_sizes[] = {
    {"cache_size = 2147483648;", 1ULL << 31},
    {"cache_size = 4294971392;", 4294971392},
    {"cache_size:10737418240", 10ULL << 30},
    {"cache_size = /* 1 */\n 10737418240L;", 10ULL << 30},
    {"cache_size = 0x280000000;", 10ULL << 30},
    {"cache_size = 10G;", 10ULL << 30},
    {"# caf\xe9\ncache_size = 1.5GiB;", 3ULL << 29},
};

START_TEST(a_bare_size_comes_out_right)
{
    const char *text = bare_sizes[_i].text;
    g_autoptr(mount_choices) settings = settings_of(text, strlen(text), "");
    ck_assert_uint_eq(settings->tree.cache.budget.bytes, bare_sizes[_i].bytes);
}
END_TEST

static const struct {
    const char *text, *words;
} mistakes[] = {
    {"\r\n/*\r\n*/cach_size = 1;", ":3: unknown option 'cach_size'; did you mean 'cache_size'?"},
    {"mount = {};", ":1: unknown option 'mount'; did you mean 'mounts'?"},
    {"\npolicy = \"lur\";", ":2: policy: unknown policy 'lur'; did you mean 'lru'?"},
    {"cache_size = -1;", "not a size"},
    {"cache_size = 99999999999999999999;", "too large"},
    {"cache_size = 10 737 418 240;", ":1: syntax error"},
    {"cache_size = 1,5G;", ":1: syntax error"},
    {"cache_size = [1];", "takes a plain value"},
    {"\ncache_size = ;", ":2: this setting has no value"},
    {"cache_size =\n\nro = true;", ":1: this setting has no value"},
    {"ro = true;\nro = false;", ":2: duplicate"},
    {"ro = true;\nRO = false;", ":2: RO is already set on line 1"},
    {"policy = \"lru;\nro = true;", ":1: this quote is not closed"},
    {"policy = “lru”;", "straight double quotes"},
    {"policy \"lru\";", "a value has no name"},
    {"ro = true, \"lru\";", "a value has no name"},
    {"\ntrace = \"caf\xe9\";", ":2: this value is not UTF-8"},
    {"trace = \"a\\x00b\";", "zero byte"},
    {"/* ro = true;", "never ends"},
    {"@include \"other\"", "@include is not supported"},
    {"config = \"other\";", "cannot name another"},
    {"remote = \"h:\";", "belongs to a mount"},
    {"mounts = ();", "mounts is a group"},
    {"mounts = { a = \"h:\"; };", "a mount is a group"},
    {"mounts = {\n a = { ro = true; }; };", ":2: the mount a has no remote"},
    {"mounts = { a = {\n remot = \"h:\"; }; };",
     ":2: unknown option 'remot'; did you mean 'remote'?"},
    {"rules = { match = \"a\"; };", "rules is a list"},
    {"rules = ( \"a\" );", "a rule is a group"},
    {"rules = ( { pin = true; } );", "add match"},
    {"rules = ( { match = \"a\"; } );", "does nothing"},
    {"rules = ( { match = \"a\"; pin = true; exclude = true; } );", "both pins and excludes"},
    {"rules = ( { match = \"a\";\n pinn = true; } );",
     ":2: a rule has no 'pinn'; did you mean 'pin'?"},
    {"rules = ( { match = \"a\"; cost = \"sise\"; } );", "did you mean 'size'?"},
    {"a = (((((((((((((((((", "nested too deeply"},
};

START_TEST(a_mistake_gets_its_file_line_and_cause)
{
    struct config *config = NULL;
    const char *text = mistakes[_i].text;
    ck_assert_int_eq(config_parse("/config", text, strlen(text), &config, &problem), -EINVAL);
    ck_assert(g_str_has_prefix(problem.text, "/config:"));
    expect_words(problem.text, mistakes[_i].words);
}
END_TEST

START_TEST(what_is_no_config_file_is_refused)
{
    struct config *config = NULL;
    ck_assert_int_eq(config_load("/dev/zero", &config, &problem), -EINVAL);
    expect_words(problem.text, "the limit is 1 MiB");
    ck_assert_int_eq(config_load("/", &config, &problem), -EISDIR);
    ck_assert_int_eq(config_parse("/config", "ro = 1;\0", 8, &config, &problem), -EINVAL);
    expect_words(problem.text, "not text");

    g_autoptr(GString) text = g_string_new(NULL);
    for (int i = 0; i <= CONFIG_TEXT_MAX_SETTINGS; i++)
        g_string_append_printf(text, "x-%d = 1;\n", i);
    ck_assert_int_eq(config_parse("/config", text->str, text->len, &config, &problem), -EINVAL);
    expect_words(problem.text, "too many settings");
}
END_TEST

Suite *unit_suite(void)
{
    TCase *all = tcase_create("all");
    add_rows(all, a_file_means_the_same_however_it_was_saved, encodings);
    tcase_add_test(all, other_mounts_get_the_defaults_alone);
    add_rows(all, a_bare_size_comes_out_right, bare_sizes);
    add_rows(all, a_mistake_gets_its_file_line_and_cause, mistakes);
    tcase_add_test(all, what_is_no_config_file_is_refused);
    Suite *suite = suite_create("config");
    suite_add_tcase(suite, all);
    return suite;
}
