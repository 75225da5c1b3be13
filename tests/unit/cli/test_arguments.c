#include "cli/options/arguments.h"
#include "cli/options/options.h"
#include "tests/unit/cli/expect.h"

static struct problem problem;

/* `line` is split as a shell would. No config file is read. */
static int read_line(const char *line, struct settings *settings)
{
    g_autofree char *whole = g_strconcat("landlordfs -o config=/dev/null ", line, NULL);
    g_auto(GStrv) argv = NULL;
    int argc = 0;
    ck_assert(g_shell_parse_argv(whole, &argc, &argv, NULL));
    return arguments_read(argc, argv, settings, &problem);
}

static struct settings *settings_of(const char *line)
{
    struct settings *settings = settings_new();
    ck_assert_msg(read_line(line, settings) == ARGUMENTS_MOUNT, "%s: %s", line, problem.text);
    return settings;
}

static void expect_list(const char *const *list, const char *joined)
{
    g_autofree char *all = g_strjoinv("|", (char **)list);
    ck_assert_str_eq(all, joined);
}

START_TEST(defaults)
{
    g_autoptr(mount_choices) settings = settings_of("host: /mnt");
    char policy[POLICY_NAME_SIZE];
    policy_name(&settings->tree.cache.policy, policy);
    ck_assert_str_eq(policy, "landlord");
    ck_assert_double_eq(settings->tree.cache.policy.refresh, 1);
    ck_assert_double_eq(settings->tree.attr_timeout, 20);
    ck_assert_double_eq(settings->sftp.timeout, 15);
    ck_assert(settings->tree.prefetch && settings->tree.contain_symlinks);
    ck_assert(!settings->foreground && !settings->tree.cache.budget.in_bytes);
    ck_assert_str_eq(settings->mount.source, "host:");
    expect_list(settings->mount.fuse_options, "");
}
END_TEST

static const struct {
    const char *remote, *user, *host, *folder;
} remotes[] = {
    {"host:", NULL, "host", ""},
    {"me@host:a/b", "me", "host", "a/b"},
    {"me@corp@host:/a:b@c", "me@corp", "host", "/a:b@c"},
    {"[::1]:dir", NULL, "::1", "dir"},
    {"me@[fe80::1%lo]:/", "me", "fe80::1%lo", "/"},
    {"host:~", NULL, "host", ""},
    {"host:~/dir", NULL, "host", "dir"},
};

START_TEST(a_remote_is_taken_apart)
{
    g_autofree char *line = g_strconcat(remotes[_i].remote, " /mnt", NULL);
    g_autoptr(mount_choices) settings = settings_of(line);
    ck_assert_ptr_null(settings->local);
    ck_assert_pstr_eq(settings->ssh.user, remotes[_i].user);
    ck_assert_str_eq(settings->ssh.host, remotes[_i].host);
    ck_assert_str_eq(settings->sftp.folder, remotes[_i].folder);
}
END_TEST

START_TEST(a_slash_before_the_colon_means_a_local_folder)
{
    g_autoptr(mount_choices) settings = settings_of("/data/a:b /mnt -o subdir=/c");
    ck_assert_str_eq(settings->local, "/data/a:b/c");
}
END_TEST

START_TEST(options_stand_anywhere_and_the_last_wins)
{
    g_autoptr(mount_choices) settings =
        settings_of("-orefresh=0.25,cache_size=1M host: -fp2222 /mnt -o "
                    "Cache_Size=20%,,POLICY=GreedyDual,cost=SIZE "
                    "-o ro,allow_other,noexec,rw,exec,allow_other=no,default_permissions");
    ck_assert(settings->foreground && !settings->tree.cache.budget.in_bytes);
    ck_assert_double_eq(settings->tree.cache.budget.disk_share, 0.2);
    ck_assert_double_eq(settings->tree.cache.policy.refresh, 0.25);
    ck_assert_int_eq(settings->tree.cost, COST_SIZE);
    ck_assert_uint_eq(settings->ssh.port, 2222);
    expect_list(settings->mount.fuse_options, "default_permissions");
}
END_TEST

START_TEST(commas_can_be_part_of_a_value)
{
    g_autoptr(mount_choices) settings = settings_of(
        "h: /mnt -o 'ciphers=a\\,b,fsname=x\\040y\\\\,context=\"s0:c1,c2\",user,User=me' -C "
        "-o 'ProxyCommand nc %h %p'");
    expect_list(settings->ssh.options, "ciphers=a,b|User=me|Compression=yes|ProxyCommand=nc %h %p");
    expect_list(settings->mount.fuse_options, "context=\"s0:c1,c2\"");
    ck_assert_str_eq(settings->mount.source, "x y\\");
}
END_TEST

START_TEST(each_timeout_has_its_own_field)
{
    g_autoptr(mount_choices) settings = settings_of(
        "h: /m -o "
        "cache_timeout=5m,dcache_stat_timeout=1,cache_dir_timeout=2,dcache_link_timeout=3");
    ck_assert_double_eq(settings->tree.attr_timeout, 1);
    ck_assert_double_eq(settings->tree.listing_timeout, 2);
    ck_assert_double_eq(settings->tree.link_timeout, 3);
    ck_assert_double_eq(settings->tree.negative_timeout, 300);
    g_autoptr(mount_choices) off = settings_of("h: /m -o cache=no");
    ck_assert_double_eq(off->tree.attr_timeout + off->tree.listing_timeout, 0);
    g_autoptr(mount_choices) on = settings_of("h: /m -o cache_timeout=7,cache=yes");
    ck_assert_double_eq(on->tree.attr_timeout, 7);
}
END_TEST

START_TEST(workarounds_are_switched_in_order)
{
    g_autoptr(mount_choices) settings =
        settings_of("h: /m -o "
                    "workaround=truncate:none:rename:fstat:createmode:nodelay:nonodelay,workaround="
                    "nocreatemode:renamexdev");
    ck_assert(settings->sftp.stat_by_path && settings->sftp.rename_exdev);
    ck_assert(!settings->sftp.truncate_by_open && !settings->sftp.no_create_mode);
}
END_TEST

/* What sshfs 3.7.3 takes, from its help, its manual and mount.fuse3(8), and its older spellings. */
static const char options_of_sshfs[] =
    "directport=22 ssh_command=ssh sftp_server=sftp max_read=65536 max_write=65536 ssh_protocol=2 "
    "workaround=none idmap=none idmap=user idmap=file,uidfile=u gidfile=g nomap=ignore nomap=error "
    "sshfs_sync no_readahead sync_readdir sshfs_debug sshfs_verbose reconnect transform_symlinks "
    "contain_symlinks no_contain_symlinks follow_symlinks no_check_root password_stdin "
    "delay_connect slave passive "
    "disable_hardlink dir_cache=yes dir_cache=no direct_io max_conns=4 debug verbose cache=yes "
    "cache=no "
    "writeback_cache=no unreliable_append auto noauto user nouser users _netdev nofail "
    "x-systemd.automount "
    "x-systemd.idle-timeout=60 X-mount.mkdir comment=systemd.automount defaults dcache_timeout=1 "
    "dcache_stat_timeout=1 dcache_dir_timeout=1 dcache_link_timeout=1 dcache_max_size=1 "
    "dcache_clean_interval=1 dcache_min_clean_interval=1 cache_timeout=1 cache_stat_timeout=1 "
    "cache_dir_timeout=1 cache_link_timeout=1 cache_max_size=1 cache_clean_interval=1 "
    "cache_min_clean_interval=1 kernel_cache auto_cache noauto_cache no_rofd_flush umask=0022 "
    "uid=1000 "
    "gid=1000 entry_timeout=1.5 negative_timeout=0 attr_timeout=1.0 ac_attr_timeout=1 noforget "
    "remember=30 modules=subdir:iconv subdir=a rellinks norellinks from_code=latin1 to_code=utf8 "
    "allow_other allow_root auto_unmount default_permissions fsname=a subtype=sshfs blksize=4096 "
    "context=a fscontext=a defcontext=a rootcontext=a ro rw suid nosuid dev nodev exec noexec "
    "async "
    "sync dirsync atime noatime relatime port=22 Port=22 Cipher=a CompressionLevel=1 "
    "ChallengeResponseAuthentication=no HostbasedKeyTypes=a PubkeyAcceptedKeyTypes=a "
    "RhostsRSAAuthentication=no SmartcardDevice=a UsePrivilegedPort=no serveraliveinterval=15";

START_TEST(all_that_sshfs_takes_is_taken)
{
    g_auto(GStrv) options = g_strsplit(options_of_sshfs, " ", -1);
    for (char **option = options; *option; option++) {
        g_autofree char *line = g_strconcat("h: /m -o ", *option, NULL);
        settings_free(settings_of(line));
    }
    settings_free(settings_of("h: /m -f -s -d --debug -v --verbose -C -1 -r -p 22 -F none"));
}
END_TEST

START_TEST(no_name_is_hidden_by_an_earlier_row)
{
    for (const struct option_row *row = option_table; row->names; row++) {
        g_auto(GStrv) names = g_strsplit(row->names, " ", -1);
        for (char **name = names; *name; name++)
            ck_assert_msg(option_find(*name) == row, "%s", *name);
    }
}
END_TEST

static const struct {
    const char *line, *words;
} mistakes[] = {
    {"", "nothing to mount"},
    {"host:", "no mount point"},
    {"host: ''", "mount point is empty"},
    {"work", "no config file names a mount 'work'"},
    {"host /m", "with a colon"},
    {":dir /m", "no host"},
    {"@host: /m", "no user"},
    {"sftp://host/dir /m", "URL"},
    {"h: /m cache_size=1G", "options go after -o"},
    {"h: /m -x", "unknown flag -x"},
    {"h: /m --hepl", "did you mean --help?"},
    {"h: /m --cache-size=1G", "did you mean -o cache_size?"},
    {"h: /m -o", "-o needs a value"},
    {"h: /m -p 65536", "not a port"},
    {"h: /m -o cach_size=1G", "did you mean 'cache_size'?"},
    {"h: /m -o identityfiel=x", "did you mean 'IdentityFile'?"},
    {"h: /m -o Ciphers=aes128-ctr,aes256-ctr", "belongs to Ciphers"},
    {"h: /m -o IdentityFile", "needs a value"},
    {"h: /m -o cache_size", "write cache_size=SIZE"},
    {"h: /m -o cache_size=lots", "'lots' is not a size"},
    {"h: /m -o policy=landlrod", "did you mean 'landlord'?"},
    {"h: /m -o cost=mesured", "did you mean 'measured'?"},
    {"h: /m -o transport=pigeon", "auto, libssh2, ssh"},
    {"h: /m -o refresh=1.5", "from 0 to 1"},
    {"h: /m -o timeout=0", "more than 0"},
    {"h: /m -o prefetch=maybe", "on or off"},
    {"h: /m -o umask=999", "octal"},
    {"h: /m -o uid=4294967295", "no user"},
    {"h: /m -o max_conns=0", "1 or more"},
    {"h: /m -o workaround=renmae", "did you mean 'rename'?"},
    {"h: /m -o modules=crypt", "subdir, iconv"},
    {"h: /m -o idmap=file", "add uidfile"},
    {"h: /m -o allow_other,allow_root", "exclude each other"},
    {"h: /m -o writeback,sshfs_sync", "add writeback=no"},
    {"h: /m -o config", "write config=FILE"},
};

START_TEST(a_mistake_is_named)
{
    g_autoptr(mount_choices) settings = settings_new();
    ck_assert_int_eq(read_line(mistakes[_i].line, settings), -EINVAL);
    expect_words(problem.text, mistakes[_i].words);
}
END_TEST

START_TEST(a_misplaced_secret_is_not_echoed)
{
    static const char *const lines[] = {"h: /m -o password=hunter2", "h: /m password=hunter2",
                                        "h: /m --password=hunter2", "h: /m --port=hunter2"};
    for (size_t i = 0; i < G_N_ELEMENTS(lines); i++) {
        g_autoptr(mount_choices) settings = settings_new();
        ck_assert_int_eq(read_line(lines[i], settings), -EINVAL);
        ck_assert_ptr_null(strstr(problem.text, "hunter2"));
    }
}
END_TEST

START_TEST(the_number_of_options_is_limited)
{
    g_autoptr(GString) line = g_string_new("h: /m -o ro");
    for (int i = 1; i < ARGUMENTS_MAX_OPTIONS; i++)
        g_string_append(line, ",ro");
    settings_free(settings_of(line->str));
    g_string_append(line, ",ro");
    g_autoptr(mount_choices) settings = settings_new();
    ck_assert_int_eq(read_line(line->str, settings), -EINVAL);
    expect_words(problem.text, "the limit is 1000");
}
END_TEST

Suite *unit_suite(void)
{
    TCase *all = tcase_create("all");
    tcase_add_test(all, defaults);
    add_rows(all, a_remote_is_taken_apart, remotes);
    tcase_add_test(all, a_slash_before_the_colon_means_a_local_folder);
    tcase_add_test(all, options_stand_anywhere_and_the_last_wins);
    tcase_add_test(all, commas_can_be_part_of_a_value);
    tcase_add_test(all, each_timeout_has_its_own_field);
    tcase_add_test(all, workarounds_are_switched_in_order);
    tcase_add_test(all, all_that_sshfs_takes_is_taken);
    tcase_add_test(all, no_name_is_hidden_by_an_earlier_row);
    add_rows(all, a_mistake_is_named, mistakes);
    tcase_add_test(all, a_misplaced_secret_is_not_echoed);
    tcase_add_test(all, the_number_of_options_is_limited);
    Suite *suite = suite_create("arguments");
    suite_add_tcase(suite, all);
    return suite;
}
