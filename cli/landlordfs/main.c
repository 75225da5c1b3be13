/* landlordfs: puts the layers together, serves the mount, and takes them apart again. */
#include "backends/local.h"
#include "backends/recoded.h"
#include "base/clock.h"
#include "base/io.h"
#include "base/log.h"
#include "cli/landlordfs/background.h"
#include "cli/landlordfs/places.h"
#include "cli/options/arguments.h"
#include "cli/options/help.h"
#include "cli/output/exit.h"
#include "fs/control/answers.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

/* In the order in which they are made. */
struct layers {
    struct backend *backend;
    struct tree *tree;
    struct answers answers;
    struct control_server *control;
    struct mount *mount;
};

static void prepare_process(void)
{
    /* A file of ours must never take the place of a standard stream that was left closed. */
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0)
            _exit(EXIT_FAILURE);
    }
    /* Each file that a program holds open may hold a copy open. */
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    /* A lost link and a limit on file sizes are errors to handle, and no reason to die. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    /* If this was inherited as ignored, no child could be waited for. */
    signal(SIGCHLD, SIG_DFL);
}

static int make_backend(struct settings *settings, struct backend **backend,
                        struct problem *problem)
{
    struct dialer *dialer = NULL;
    int error = settings->local ? 0 : ssh_dialer_new(&settings->ssh, &dialer, problem);
    if (error)
        return error;
    struct backend *inner = dialer ? sftp_backend_new(&settings->sftp, dialer)
                                   : local_backend_new(settings->local, settings->sftp.timeout);
    error = mapped_backend_new(&settings->mapped, inner, &inner, problem);
    if (!error)
        error =
            recoded_backend_new(settings->from_code, settings->to_code, inner, backend, problem);
    if (error)
        return error;
    return places_settle_cache(settings, dialer ? ssh_dialer_remote(dialer) : NULL, problem);
}

/* The control server comes before the mount, which so answers from the moment that it appears. */
static int make_layers(struct settings *settings, struct layers *layers, struct problem *problem)
{
    int error = tree_new(&settings->tree, layers->backend, &layers->tree, problem);
    if (!error)
        error = tree_start(layers->tree, problem);
    if (error)
        return error;
    layers->answers = (struct answers){
        .tree = layers->tree,
        .remote = settings->local ? settings->local : settings->remote,
        .mountpoint = settings->mount.mountpoint,
        .cache_dir = settings->tree.cache.folder,
        .mounted_at = clock_now(),
        .refresh = settings->refresh,
    };
    error = control_server_new(answers_handler(&layers->answers), &layers->control, problem);
    if (error)
        return error;
    settings->mount.control_address = control_server_address(layers->control);
    return mount_new(&settings->mount, layers->tree, &layers->mount, problem);
}

static void free_layers(struct layers *layers)
{
    if (layers->mount)
        mount_free(layers->mount);
    if (layers->tree)
        tree_unmounted(layers->tree);
    control_server_free(layers->control);
    if (layers->tree)
        tree_free(layers->tree);
    if (layers->backend)
        layers->backend->ops->free(layers->backend);
}

static int fail(const struct problem *problem, int status)
{
    log_error("%s", problem->text);
    return status;
}

static int serve(const struct settings *settings, struct mount *mount, int *parent)
{
    settings_warn(settings);
    /* The folder that we were started in must stay free to be unmounted. */
    if (chdir("/") != 0)
        log_debug("cannot leave the working directory: %s", strerror(errno));
    if (*parent >= 0)
        background_detach(parent);
    int error = mount_serve(mount);
    if (error)
        log_error("lost the kernel's side of %s: %s; mount it again", settings->mount.mountpoint,
                  strerror(-error));
    return error ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int run(struct settings *settings)
{
    struct problem problem = {""};
    auto_fd parent = -1;
    prepare_process();
    if (places_check(settings, &problem) != 0)
        return fail(&problem, EXIT_FAILURE);
    if (!settings->foreground && background_fork(&parent, &problem) != 0)
        return fail(&problem, EXIT_FAILURE);

    struct layers layers = {0};
    int status;
    int error = make_backend(settings, &layers.backend, &problem);
    if (error)
        status = fail(&problem, error == -EINVAL ? EXIT_USAGE : EXIT_FAILURE);
    else if (make_layers(settings, &layers, &problem) != 0)
        status = fail(&problem, EXIT_FAILURE);
    else
        status = serve(settings, layers.mount, &parent);
    free_layers(&layers);
    return status;
}

int main(int argc, char **argv)
{
    g_autoptr(mount_choices) settings = settings_new();
    struct problem problem;
    int wish = arguments_read(argc, argv, settings, &problem);
    if (wish < 0)
        return fail(&problem, wish == -EINVAL ? EXIT_USAGE : EXIT_FAILURE);
    if (wish == ARGUMENTS_MOUNT) {
        log_set_level(settings->verbose ? LOG_LEVEL_DEBUG : LOG_LEVEL_NOTICE);
        return run(settings);
    }
    if (wish == ARGUMENTS_HELP)
        help_print();
    else
        puts("landlordfs " LANDLORDFS_VERSION);
    return exit_after_output(EXIT_SUCCESS);
}
