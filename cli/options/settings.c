#include "cli/options/settings.h"

#include "base/log.h"
#include "cli/options/paths.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

struct settings *settings_new(void)
{
    struct settings *settings = g_new(struct settings, 1);
    *settings = (struct settings){
        .tree.cost = COST_MEASURED,
        .tree.attr_timeout = SETTINGS_CACHE_TIMEOUT,
        .tree.listing_timeout = SETTINGS_CACHE_TIMEOUT,
        .tree.link_timeout = SETTINGS_CACHE_TIMEOUT,
        .tree.negative_timeout = SETTINGS_CACHE_TIMEOUT,
        .tree.prefetch = true,
        .tree.contain_symlinks = true,
        .sftp.timeout = SETTINGS_TIMEOUT,
        .refresh = NAN,
        .fuse_options = g_ptr_array_new(),
        .ssh_options = g_ptr_array_new(),
        .rules = g_array_new(FALSE, FALSE, sizeof(struct tree_rule)),
        .texts = g_string_chunk_new(BUFSIZ),
    };
    policy_parse("landlord", &settings->tree.cache.policy, NULL);
    return settings;
}

void settings_free(struct settings *settings)
{
    if (!settings)
        return;
    g_ptr_array_unref(settings->fuse_options);
    g_ptr_array_unref(settings->ssh_options);
    g_array_unref(settings->rules);
    g_string_chunk_free(settings->texts);
    g_free(settings);
}

const char *settings_keep(struct settings *settings, const char *text)
{
    return text ? g_string_chunk_insert(settings->texts, text) : NULL;
}

static const char *keep_part(struct settings *settings, const char *start, const char *end)
{
    return g_string_chunk_insert_len(settings->texts, start, end - start);
}

void settings_begin_layer(struct settings *settings, const char *base_folder)
{
    settings->base_folder = settings_keep(settings, base_folder);
    /* ssh takes the first value that it is given for a name. */
    settings->ssh_slot = 0;
}

/* The colon that ends the host, or NULL. Those of an IPv6 address are in brackets. */
static const char *find_host_end(const char *remote)
{
    bool in_brackets = false;
    for (const char *at = remote; *at && *at != '/'; at++) {
        if (*at == '[' || *at == ']')
            in_brackets = *at == '[';
        else if (*at == ':' && !in_brackets)
            return at;
    }
    return NULL;
}

static bool is_local_path(const char *remote)
{
    return strchr(remote, '/') || !strcmp(remote, ".") || !strcmp(remote, "..") ||
           !strcmp(remote, "~");
}

static int set_server(struct settings *settings, const char *remote, const char *colon,
                      struct problem *problem)
{
    if (g_str_has_prefix(remote, "sftp://") || g_str_has_prefix(remote, "ssh://"))
        return problem_set(problem, -EINVAL,
                           "the remote is a URL; write it as [user@]host:[dir], with -p PORT");
    /* A user's name may hold an @ of its own. */
    const char *at = memrchr(remote, '@', colon - remote);
    const char *host = at ? at + 1 : remote;
    const char *host_end = colon;
    if (at == remote)
        return problem_set(problem, -EINVAL,
                           "'%s' has no user before the @; write [user@]host:[dir]", remote);
    if (*host == '[' && host_end[-1] == ']') {
        host++;
        host_end--;
    }
    settings->local = NULL;
    settings->ssh.user = at ? keep_part(settings, remote, at) : NULL;
    settings->ssh.host = keep_part(settings, host, host_end);
    settings->sftp.name = keep_part(settings, remote, colon);
    /* The server starts in the login folder, and does not know the shell's tilde. */
    const char *folder = colon + 1;
    if (!strcmp(folder, "~") || g_str_has_prefix(folder, "~/"))
        folder += 1 + strspn(folder + 1, "/");
    settings->sftp.folder = settings_keep(settings, folder);
    return 0;
}

int settings_set_remote(struct settings *settings, const char *remote, struct problem *problem)
{
    settings->remote = settings_keep(settings, remote);
    const char *colon = find_host_end(remote);
    if (colon)
        return set_server(settings, remote, colon, problem);
    if (!is_local_path(remote))
        return problem_set(problem, -EINVAL,
                           "'%.200s' is not a remote; write HOST: with a colon for a server, or "
                           "./FOLDER for a local folder",
                           remote);
    g_autofree char *path = NULL;
    int error = paths_expand(remote, settings->base_folder, &path, problem);
    settings->local = settings_keep(settings, path);
    return error;
}

int settings_set_mountpoint(struct settings *settings, const char *path, struct problem *problem)
{
    if (!*path)
        return problem_set(problem, -EINVAL, "the mount point is empty; name a folder");
    g_autofree char *absolute = NULL;
    int error = paths_expand(path, settings->base_folder, &absolute, problem);
    settings->mount.mountpoint = settings_keep(settings, absolute);
    return error;
}

static int check_agreement(const struct settings *settings, struct problem *problem)
{
    const struct mapped_settings *mapped = &settings->mapped;
    const char *conflict = NULL;
    if (settings->allow_other && settings->allow_root)
        conflict = "allow_other and allow_root exclude each other; keep one of them";
    else if (mapped->ids == MAPPED_IDS_FILE && !mapped->uid_file && !mapped->gid_file)
        conflict = "idmap=file has no file to read; add uidfile=FILE or gidfile=FILE";
    else if (settings->tree.writeback && (settings->sync || settings->tree.sync_writes))
        conflict = "sync and sshfs_sync wait for the server, which writeback does not; drop them, "
                   "or add writeback=no";
    else if (settings->ssh.passive && settings->ssh.password_stdin)
        conflict = "passive and password_stdin both need standard input; keep one of them";
    else if (!settings->local && !*settings->ssh.host && !settings->ssh.passive)
        conflict = "the remote has no host before the colon; write [user@]host:[dir]";
    return conflict ? problem_set(problem, -EINVAL, "%s", conflict) : 0;
}

static void finish_fuse_options(struct settings *settings)
{
    const struct {
        bool chosen;
        const char *name;
    } switches[] = {
        {settings->tree.read_only, "ro"},
        {settings->allow_other, "allow_other"},
        {settings->allow_root, "allow_root"},
        {settings->default_permissions, "default_permissions"},
        {settings->auto_unmount, "auto_unmount"},
        {settings->no_exec, "noexec"},
        {settings->no_atime, "noatime"},
        {settings->sync, "sync"},
        {settings->dir_sync, "dirsync"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(switches); i++) {
        if (switches[i].chosen)
            g_ptr_array_add(settings->fuse_options, (char *)switches[i].name);
    }
    g_ptr_array_add(settings->fuse_options, NULL);
    settings->mount.fuse_options = (const char *const *)settings->fuse_options->pdata;
}

static void descend_to_subdir(struct settings *settings)
{
    const char **folder = settings->local ? &settings->local : &settings->sftp.folder;
    const char *below = settings->subdir + strspn(settings->subdir, "/");
    g_autofree char *joined = g_build_filename(*folder, below, NULL);
    *folder = settings_keep(settings, joined);
}

int settings_finish(struct settings *settings, struct problem *problem)
{
    int error = check_agreement(settings, problem);
    if (error)
        return error;
    if (settings->subdir)
        descend_to_subdir(settings);
    if (!isnan(settings->refresh))
        settings->tree.cache.policy.refresh = settings->refresh;
    if (!settings->mount.source)
        settings->mount.source = settings->local ? settings->local : settings->remote;
    settings->foreground |= settings->mount.debug || settings->ssh.passive;
    settings->verbose |= settings->mount.debug;
    settings->tree.sync_writes |= settings->sync;
    /* What looks like a file may then be a link, which a rename would replace. */
    settings->tree.in_place |= settings->mapped.follow_symlinks;
    settings->mapped.read_only = settings->tree.read_only;
    settings->tree.rules = (const struct tree_rule *)settings->rules->data;
    settings->tree.rule_count = settings->rules->len;
    g_ptr_array_add(settings->ssh_options, NULL);
    settings->ssh.options = (const char *const *)settings->ssh_options->pdata;
    finish_fuse_options(settings);
    return 0;
}

void settings_warn(const struct settings *settings)
{
    const struct mapped_settings *mapped = &settings->mapped;
    if (settings->allow_other && !settings->default_permissions)
        log_warning("allow_other lets every user of this machine do all that the mount's account "
                    "can; add default_permissions to have the files' modes checked");
    if (mapped->ids != MAPPED_IDS_FILE && (mapped->uid_file || mapped->gid_file))
        log_warning("uidfile and gidfile are not read without idmap=file; add that option");
    /* No refusal, since mount.fuse3 adds these two to every mount that does not rule them out. */
    if (settings->wants_suid || settings->wants_dev)
        log_notice("suid and dev are not granted, since the server is not trusted with this "
                   "machine; add nosuid,nodev to silence this");
    if (settings->wants_protocol_1)
        log_notice("SSH protocol 1 is broken and ssh no longer has it; using protocol 2");
}
