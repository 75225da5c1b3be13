#include "cli/options/options.h"
#include "cli/options/values.h"
#include "fs/control/words.h"

#define FIELD(name) offsetof(struct settings, name)
#define CHOICES(...) ((const char *const[]){__VA_ARGS__, NULL})

const char *const option_group_titles[OPTION_GROUP_COUNT] = {
    [OPTION_CACHE] = "The cache",
    [OPTION_CONNECTION] = "The connection",
    [OPTION_FILES] = "Owners, links and names",
    [OPTION_MOUNT] = "The mount",
    [OPTION_FRESHNESS] = "Finer control of freshness",
    [OPTION_NEEDLESS] = "Accepted, and needless here",
};

static const char *const transports[] = {
    [SSH_TRANSPORT_AUTO] = "auto",
    [SSH_TRANSPORT_LIBSSH2] = "libssh2",
    [SSH_TRANSPORT_PROGRAM] = "ssh",
    NULL,
};

static const char *const id_maps[] = {
    [MAPPED_IDS_NONE] = "none",
    [MAPPED_IDS_USER] = "user",
    [MAPPED_IDS_FILE] = "file",
    NULL,
};

/* After a change here, `ninja update-docs` rewrites the man page, the completion and the docs. */
const struct option_row option_table[] = {
    {"cache_size", "SIZE", OPTION_CACHE, value_budget, FIELD(tree.cache.budget),
     .help = "The most disk that copies may take: bytes, 500M, 10G, 1.5GiB, or 20% of the cache's "
             "disk. Default: 10G, less on a small disk."},
    {"cache_dir", "DIR", OPTION_CACHE, value_path, FIELD(tree.cache.folder),
     .help = "Where the copies are kept. Default: a folder for each remote under "
             "$XDG_CACHE_HOME/landlordfs."},
    {"policy", "NAME", OPTION_CACHE, value_policy, FIELD(tree.cache.policy),
     .help = "Which file is evicted next; `landlordctl policies` lists them. Default: landlord."},
    {"refresh", "SHARE", OPTION_CACHE, value_fraction, FIELD(refresh),
     .help = "The share of its spent credit that a hit gives back to a file under LANDLORD, from 0 "
             "to 1. Default: 1."},
    {"cost", "MODE", OPTION_CACHE, value_choice, FIELD(tree.cost),
     .help = "What the policy keeps low: measured (time spent waiting), uniform (fetches), size "
             "(bytes) or latency (time to the first byte). Default: measured.",
     .choices = words_for_costs},
    {"cache_timeout dcache_timeout", "TIME", OPTION_CACHE, value_cache_timeout,
     .help = "How long attributes and listings are trusted: seconds, 30s or 5m. With 0 every open "
             "asks the server. Default: 20."},
    {"prefetch", "on|off", OPTION_CACHE, value_switch, FIELD(tree.prefetch),
     .help = "Fetch the listings and small files that a program is about to ask for. Default: on.",
     .choices = CHOICES("on", "off")},
    {"writeback", NULL, OPTION_CACHE, value_switch, FIELD(tree.writeback),
     .help = "A save returns once it is safe on this disk, and is sent afterwards, so editing "
             "works offline too. The default cache folder then lies under "
             "$XDG_STATE_HOME/landlordfs, where cleaners do not delete."},
    {"writeback_in_place", NULL, OPTION_CACHE, value_switch, FIELD(tree.in_place),
     .help = "With writeback, never replace a file by way of a temporary one. This keeps its ACLs, "
             "but others may see half a save."},
    {"trace", "FILE", OPTION_CACHE, value_path, FIELD(tree.cache.trace),
     .help = "Record requests in a CSV file that `landlordctl sim` replays."},
    {"config", "FILE", OPTION_CACHE, value_config,
     .help = "The config file. The command line wins over it. Default: "
             "$XDG_CONFIG_HOME/landlordfs/config."},

    {"timeout", "TIME", OPTION_CONNECTION, value_patience, FIELD(sftp.timeout),
     .help = "The silence after which the link counts as down. Default: 15."},
    {"transport", "KIND", OPTION_CONNECTION, value_choice, FIELD(ssh.transport),
     .help = "libssh2, ssh for the system's client, or auto, which takes libssh2 wherever it can "
             "do the job. Default: auto.",
     .choices = transports},
    {"port", "PORT", OPTION_CONNECTION, value_port, FIELD(ssh.port),
     .help = "The server's SSH port. Default: as ssh's configuration says."},
    {"ssh_config", "FILE", OPTION_CONNECTION, value_ssh_config, FIELD(ssh.config),
     .help = "The file that ssh reads in place of ~/.ssh/config."},
    {"ssh_command", "COMMAND", OPTION_CONNECTION, value_text, FIELD(ssh.ssh_command),
     .help = "Run this in place of ssh."},
    {"sftp_server", "SERVER", OPTION_CONNECTION, value_text, FIELD(ssh.sftp_server),
     .help = "The subsystem to ask for or, if it has a slash, the command to run on the server. "
             "Default: sftp."},
    {"directport", "PORT", OPTION_CONNECTION, value_text, FIELD(ssh.directport),
     .help = "Speak SFTP to this TCP port, with no SSH and so no encryption."},
    {"passive slave", NULL, OPTION_CONNECTION, value_switch, FIELD(ssh.passive),
     .help = "Speak SFTP on standard input and output. Implies -f."},
    {"password_stdin", NULL, OPTION_CONNECTION, value_switch, FIELD(ssh.password_stdin),
     .help = "Read the password from the first line of standard input."},
    {"delay_connect", NULL, OPTION_CONNECTION, value_switch, FIELD(sftp.delay_connect),
     .help = "Mount at once, and log in at the first access."},
    {"no_check_root", NULL, OPTION_CONNECTION, value_switch, FIELD(sftp.no_check_root),
     .help = "Mount even if the remote folder does not exist yet."},
    {"max_conns", "N", OPTION_CONNECTION, value_max_conns,
     .help = "Open at most this many connections, and never more than " G_STRINGIFY(
         SFTP_MAX_CONNECTIONS) "."},
    {"workaround", "LIST", OPTION_CONNECTION, value_workaround,
     .help = "For faulty servers, separated by colons: renamexdev (a rename that fails for no "
             "known reason gives EXDEV), truncate (never set a size), fstat (ask for attributes by "
             "path), createmode (create with no mode). A leading no turns one off, and none all. "
             "rename, buflimit, nodelay and nodelaysrv are needless.",
     .choices = CHOICES("none", "rename", "renamexdev", "truncate", "buflimit", "fstat",
                        "createmode", "nodelay", "nodelaysrv")},
    {"ssh_protocol", "N", OPTION_CONNECTION, value_protocol,
     .help = "The protocol is always 2. Asking for 1 draws a notice.",
     .choices = CHOICES("1", "2")},

    {"idmap", "KIND", OPTION_FILES, value_choice, FIELD(mapped.ids),
     .help = "How owners are translated: none, user (the account's files show as yours), or file "
             "(by uidfile and gidfile). Default: none.",
     .choices = id_maps},
    {"uidfile", "FILE", OPTION_FILES, value_path, FIELD(mapped.uid_file),
     .help = "For idmap=file: lines of local user name, a colon, and remote id."},
    {"gidfile", "FILE", OPTION_FILES, value_path, FIELD(mapped.gid_file),
     .help = "The same for groups."},
    {"nomap", "KIND", OPTION_FILES, value_nomap,
     .help = "For an id that those files lack: error, or ignore to let it pass. Default: error.",
     .choices = CHOICES("error", "ignore")},
    {"uid", "USER", OPTION_FILES, value_uid, .help = "Show every file as owned by this user."},
    {"gid", "GROUP", OPTION_FILES, value_gid, .help = "Show every file as owned by this group."},
    {"umask", "MASK", OPTION_FILES, value_umask,
     .help = "Show every file with all permissions but these, in octal."},
    {"follow_symlinks", NULL, OPTION_FILES, value_switch, FIELD(mapped.follow_symlinks),
     .help = "Show a link as what it points to on the server. Implies writeback_in_place."},
    {"transform_symlinks rellinks", NULL, OPTION_FILES, value_switch,
     FIELD(mapped.transform_symlinks),
     .help = "Show an absolute link into the mounted folder as a relative one."},
    {"norellinks", NULL, OPTION_FILES, value_opposite, FIELD(mapped.transform_symlinks),
     .help = "Undo transform_symlinks."},
    {"contain_symlinks", NULL, OPTION_FILES, value_switch, FIELD(tree.contain_symlinks),
     .help = "A link of the server's that is absolute or leads out of the mount gives EPERM. This "
             "is the default."},
    {"no_contain_symlinks", NULL, OPTION_FILES, value_opposite, FIELD(tree.contain_symlinks),
     .help = "Allow such links. The server can then point programs at files of this machine."},
    {"disable_hardlink", NULL, OPTION_FILES, value_switch, FIELD(sftp.disable_hardlink),
     .help = "Refuse to make hard links."},
    {"subdir", "DIR", OPTION_FILES, value_text, FIELD(subdir),
     .help = "Mount this folder below the remote one."},
    {"from_code", "CHARSET", OPTION_FILES, value_text, FIELD(from_code),
     .help = "The character set of names on the server. Default: UTF-8."},
    {"to_code", "CHARSET", OPTION_FILES, value_text, FIELD(to_code),
     .help = "The character set of names in the mount. Default: UTF-8."},
    {"modules", "LIST", OPTION_FILES, value_modules,
     .help = "FUSE's subdir and iconv. The three options above work with or without it.",
     .choices = CHOICES("subdir", "iconv")},

    {"ro", NULL, OPTION_MOUNT, value_switch, FIELD(tree.read_only), .help = "Mount read-only."},
    {"rw", NULL, OPTION_MOUNT, value_opposite, FIELD(tree.read_only), .help = "Undo ro."},
    {"allow_other", NULL, OPTION_MOUNT, value_switch, FIELD(allow_other),
     .help = "Let all users in. Without default_permissions this draws a warning. Users other than "
             "root need user_allow_other in /etc/fuse.conf."},
    {"allow_root", NULL, OPTION_MOUNT, value_switch, FIELD(allow_root),
     .help = "Let root in, beside the user who mounted."},
    {"default_permissions", NULL, OPTION_MOUNT, value_switch, FIELD(default_permissions),
     .help = "Have the kernel check each access against the file's owner and mode."},
    {"auto_unmount", NULL, OPTION_MOUNT, value_switch, FIELD(auto_unmount),
     .help = "Have fusermount3 unmount if the process is killed. It can miss that; fusermount3 -u "
             "then clears the mount point."},
    {"fsname", "NAME", OPTION_MOUNT, value_text, FIELD(mount.source),
     .help = "The source that mount and df show. Default: the remote."},
    {"direct_io", NULL, OPTION_MOUNT, value_switch, FIELD(mount.direct_io),
     .help = "Keep no file data in the kernel's page cache."},
    {"sshfs_sync", NULL, OPTION_MOUNT, value_switch, FIELD(tree.sync_writes),
     .help = "Each write waits for the server."},
    {"sync", NULL, OPTION_MOUNT, value_switch, FIELD(sync),
     .help = "The same, and mark the mount as synchronous."},
    {"async", NULL, OPTION_MOUNT, value_opposite, FIELD(sync), .help = "Undo sync."},
    {"dirsync", NULL, OPTION_MOUNT, value_switch, FIELD(dir_sync),
     .help = "Mark changes to folders as synchronous, which they always are."},
    {"no_readahead", NULL, OPTION_MOUNT, value_opposite, FIELD(tree.prefetch),
     .help = "The same as prefetch=off. A file that is wanted is still fetched whole."},
    {"noexec", NULL, OPTION_MOUNT, value_switch, FIELD(no_exec),
     .help = "Let no program be run from the mount."},
    {"exec", NULL, OPTION_MOUNT, value_opposite, FIELD(no_exec), .help = "Undo noexec."},
    {"noatime", NULL, OPTION_MOUNT, value_switch, FIELD(no_atime),
     .help = "Mark the mount as keeping no access times. The server keeps its own."},
    {"atime", NULL, OPTION_MOUNT, value_opposite, FIELD(no_atime), .help = "Undo noatime."},
    {"suid", NULL, OPTION_MOUNT, value_switch, FIELD(wants_suid),
     .help = "Never granted, since the server is not trusted with this machine. mount(8) adds it "
             "unasked, so it draws a notice and no refusal."},
    {"dev", NULL, OPTION_MOUNT, value_switch, FIELD(wants_dev), .help = "The same."},
    {"nosuid", NULL, OPTION_MOUNT, value_opposite, FIELD(wants_suid), .help = "Always in force."},
    {"nodev", NULL, OPTION_MOUNT, value_opposite, FIELD(wants_dev), .help = "Always in force."},
    {"context fscontext defcontext rootcontext", "LABEL", OPTION_MOUNT, value_context,
     .help = "SELinux labels, as in mount(8)."},
    {"verbose sshfs_verbose", NULL, OPTION_MOUNT, value_switch, FIELD(verbose),
     .help = "Log in detail."},
    {"sshfs_debug", NULL, OPTION_MOUNT, value_debug, FIELD(verbose),
     .help = "Log in detail, and stay in the foreground."},
    {"debug", NULL, OPTION_MOUNT, value_switch, FIELD(mount.debug),
     .help = "The same, and print every request of the kernel."},

    {"dir_cache cache", "yes|no", OPTION_FRESHNESS, value_dir_cache, FIELD(no_dir_cache),
     .help = "no is the same as cache_timeout=0.", .choices = CHOICES("yes", "no")},
    {"attr_timeout dcache_stat_timeout cache_stat_timeout", "TIME", OPTION_FRESHNESS,
     value_duration, FIELD(tree.attr_timeout), .help = "cache_timeout for attributes alone."},
    {"entry_timeout dcache_dir_timeout cache_dir_timeout", "TIME", OPTION_FRESHNESS, value_duration,
     FIELD(tree.listing_timeout), .help = "cache_timeout for listings alone."},
    {"dcache_link_timeout cache_link_timeout", "TIME", OPTION_FRESHNESS, value_duration,
     FIELD(tree.link_timeout), .help = "cache_timeout for the targets of links alone."},
    {"negative_timeout", "TIME", OPTION_FRESHNESS, value_duration, FIELD(tree.negative_timeout),
     .help = "cache_timeout for absent names alone."},

    {"reconnect", NULL, OPTION_NEEDLESS,
     .help = "A mount always reconnects, and its open files go on working."},
    {"kernel_cache auto_cache noauto_cache", NULL, OPTION_NEEDLESS,
     .help = "The kernel keeps a file's pages for as long as the file is unchanged."},
    {"ac_attr_timeout", "TIME", OPTION_NEEDLESS,
     .help = "cache_timeout says when a file is checked."},
    {"dcache_max_size cache_max_size dcache_clean_interval cache_clean_interval "
     "dcache_min_clean_interval cache_min_clean_interval",
     "N", OPTION_NEEDLESS, .help = "The memory for names needs no tuning."},
    {"sync_readdir", NULL, OPTION_NEEDLESS,
     .help = "A listing is always complete before it is shown."},
    {"writeback_cache", "no", OPTION_NEEDLESS, .help = "The kernel never holds writes back."},
    {"unreliable_append", NULL, OPTION_NEEDLESS,
     .help = "An append always goes to the file's real end."},
    {"no_rofd_flush", NULL, OPTION_NEEDLESS,
     .help = "Closing a file that was only read never waits."},
    {"noforget use_ino readdir_ino", NULL, OPTION_NEEDLESS,
     .help = "Inode numbers are always stable."},
    {"remember", "TIME", OPTION_NEEDLESS, .help = "The same."},
    {"max_read max_write max_readahead max_background congestion_threshold max_threads "
     "max_idle_threads blksize",
     "N", OPTION_NEEDLESS, .help = "The mount sizes its requests and threads itself."},
    {"big_writes large_read async_read sync_read atomic_o_trunc hard_remove intr nonempty clone_fd "
     "no_remote_lock splice_read splice_write splice_move",
     NULL, OPTION_NEEDLESS,
     .help = "Switches of libfuse, most of them from its version 2. The mount makes these choices "
             "itself."},
    {"subtype", "NAME", OPTION_NEEDLESS,
     .help = "The type is always fuse.landlordfs, by which landlordctl finds mounts."},
    {"relatime norelatime strictatime nostrictatime lazytime nolazytime diratime nodiratime", NULL,
     OPTION_NEEDLESS, .help = "Access times are the server's business."},
    {"defaults auto noauto user nouser users owner group _netdev nofail comment x-*", NULL,
     OPTION_NEEDLESS,
     .help = "These are for mount(8) and systemd. With a value, user=NAME is ssh's option."},
    {0},
};
