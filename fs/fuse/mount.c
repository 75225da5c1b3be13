#include "fs/fuse/session.h"

#include "base/log.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A miss holds its thread for a round trip, and a hit must never wait for one to come free. */
#define MOST_THREADS 2048
#define MOST_IDLE_THREADS 32
#define DRAIN_MILLISECONDS 10

/* libfuse's handlers and its log have no context, and a process has one mount. */
static struct mount *signalled_mount;
static char setup_message[256];
static atomic_bool setting_up;

G_GNUC_PRINTF(2, 0)
static void on_library_log(enum fuse_log_level level, const char *format, va_list arguments)
{
    g_autofree char *text = g_strchomp(g_strdup_vprintf(format, arguments));
    if (level > FUSE_LOG_WARNING)
        log_debug("%s", text);
    else if (setting_up)
        g_strlcpy(setup_message, text, sizeof setup_message);
    else
        log_warning("%s", text);
}

static void on_signal(int number)
{
    (void)number;
    signalled_mount->ending = true;
    fuse_session_exit(signalled_mount->session);
}

static void handle_signals(void (*handler)(int))
{
    static const int numbers[] = {SIGINT, SIGTERM, SIGHUP};
    for (size_t i = 0; i < G_N_ELEMENTS(numbers); i++) {
        struct sigaction action;
        sigaction(numbers[i], NULL, &action);
        if (numbers[i] == SIGHUP && action.sa_handler == SIG_IGN) /* nohup */
            continue;
        action = (struct sigaction){.sa_handler = handler};
        sigaction(numbers[i], &action, NULL);
    }
}

static void add_option(struct fuse_args *arguments, const char *option)
{
    char *escaped = NULL;
    fuse_opt_add_opt_escaped(&escaped, option);
    fuse_opt_add_arg(arguments, "-o");
    fuse_opt_add_arg(arguments, escaped);
    free(escaped);
}

static struct fuse_session *new_session(struct mount *mount)
{
    const struct mount_settings *settings = mount->settings;
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    fuse_opt_add_arg(&arguments, "landlordfs");
    for (const char *const *option = settings->fuse_options; option && *option; option++)
        add_option(&arguments, *option);
    g_autofree char *source = g_strconcat("fsname=", settings->source, NULL);
    add_option(&arguments, source);
    add_option(&arguments, "subtype=landlordfs");
    add_option(&arguments, "nosuid");
    add_option(&arguments, "nodev");
    if (settings->debug)
        add_option(&arguments, "debug");
    struct fuse_session *session =
        fuse_session_new(&arguments, &mount_handlers, sizeof mount_handlers, mount);
    fuse_opt_free_args(&arguments);
    return session;
}

static int set_up(struct mount *mount, struct problem *problem)
{
    const char *mountpoint = mount->settings->mountpoint;
    mount->session = new_session(mount);
    if (!mount->session)
        return problem_set(problem, -EINVAL, "%s; see landlordfs --help", setup_message);
    signalled_mount = mount;
    handle_signals(on_signal);
    mount->mounted = fuse_session_mount(mount->session, mountpoint) == 0;
    if (!mount->mounted)
        return problem_set(problem, -EIO,
                           "cannot mount on %s%s%s; check that fuse3 is installed and that you may "
                           "use /dev/fuse and this folder",
                           mountpoint, *setup_message ? ": " : "", setup_message);
    if (wire_install(mount->session) != 0)
        log_warning("lookups in one folder will wait for each other: %s", setup_message);
    mount->reads = reads_new(mount);
    mount->notifier = notifier_new(mount);
    tree_set_kernel(mount->tree, notifier_kernel(mount->notifier));
    return 0;
}

int mount_new(const struct mount_settings *settings, struct tree *tree, struct mount **mount,
              struct problem *problem)
{
    struct mount *made = g_new0(struct mount, 1);
    made->tree = tree;
    made->settings = settings;
    fuse_set_log_func(on_library_log);
    setting_up = true;
    int error = set_up(made, problem);
    setting_up = false;
    if (error)
        mount_free(made);
    else
        *mount = made;
    return error;
}

int mount_serve(struct mount *mount)
{
    struct fuse_loop_config *config = fuse_loop_cfg_create();
    fuse_loop_cfg_set_max_threads(config, MOST_THREADS);
    fuse_loop_cfg_set_idle_threads(config, MOST_IDLE_THREADS);
    int result = mount->ending ? 0 : fuse_session_loop_mt(mount->session, config);
    fuse_loop_cfg_destroy(config);
    return MIN(result, 0);
}

/* A notice that is on its way may wait for a request, and would wait for ever if we left first. */
static void serve_until_notified(struct mount *mount)
{
    struct fuse_buf buffer = {0};
    while (notifier_stop(mount->notifier)) {
        fuse_session_reset(mount->session);
        struct pollfd device = {.fd = fuse_session_fd(mount->session), .events = POLLIN};
        if (poll(&device, 1, DRAIN_MILLISECONDS) > 0 &&
            fuse_session_receive_buf(mount->session, &buffer) > 0)
            fuse_session_process_buf(mount->session, &buffer);
    }
    free(buffer.mem);
}

void mount_free(struct mount *mount)
{
    if (!mount)
        return;
    mount->ending = true;
    if (mount->notifier)
        serve_until_notified(mount);
    reads_free(mount->reads);
    tree_set_kernel(mount->tree, NULL);
    notifier_free(mount->notifier);
    if (mount->mounted)
        fuse_session_unmount(mount->session);
    if (mount->session) {
        /* What is left to do is short, and saves the user's data. */
        handle_signals(SIG_IGN);
        fuse_session_destroy(mount->session);
    }
    g_free(mount);
}
