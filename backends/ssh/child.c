#include "backends/ssh/child.h"

#include "base/clock.h"
#include "base/io.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXIT_GRACE_SECONDS 0.5
#define EXIT_CHECK_MICROSECONDS 500

/* `ssh -G` prints 4 KiB, and `ssh-keygen -F` a line for each key of one host. */
#define LONGEST_OUTPUT ((size_t)16 << 20)

static void plan_descriptors(const struct child_plan *plan, posix_spawn_file_actions_t *actions)
{
    if (plan->directory >= 0)
        posix_spawn_file_actions_addfchdir_np(actions, plan->directory);
    else
        posix_spawn_file_actions_addchdir_np(actions, "/");
    if (plan->input >= 0)
        posix_spawn_file_actions_adddup2(actions, plan->input, STDIN_FILENO);
    posix_spawn_file_actions_adddup2(actions, plan->output, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(actions, plan->errors, STDERR_FILENO);
    if (plan->input < 0)
        posix_spawn_file_actions_addopen(actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    /* The first terminal that a session's leader opens stays its controlling one. */
    if (plan->terminal)
        posix_spawn_file_actions_addopen(actions, STDERR_FILENO + 1, plan->terminal, O_RDWR, 0);
    posix_spawn_file_actions_addclosefrom_np(actions, STDERR_FILENO + 1);
}

int child_start(const struct child_plan *plan, pid_t *child, struct problem *problem)
{
    sigset_t none;
    sigset_t all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    plan_descriptors(plan, &actions);
    int error = posix_spawnp(child, plan->argv[0], &actions, &attributes, plan->argv,
                             plan->environment ? plan->environment : environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    if (!error)
        return 0;
    return problem_set(problem, -error, "cannot run %s: %s; %s", plan->argv[0], strerror(error),
                       error == ENOENT ? "install openssh-client, or check PATH and ssh_command="
                                       : "check its permissions and the limit on processes");
}

/* Leaves the child unreaped, so that its id cannot pass to another process yet. */
static bool has_ended(pid_t child, double seconds, siginfo_t *end)
{
    double deadline = clock_now() + seconds;
    for (;;) {
        *end = (siginfo_t){0};
        if (waitid(P_PID, child, end, WEXITED | WNOHANG | WNOWAIT) < 0 || end->si_pid)
            return true;
        if (clock_now() >= deadline)
            return false;
        g_usleep(EXIT_CHECK_MICROSECONDS);
    }
}

int child_status(pid_t child, double seconds)
{
    siginfo_t end;
    return has_ended(child, seconds, &end) && end.si_code == CLD_EXITED ? end.si_status : -1;
}

void child_end(pid_t child)
{
    siginfo_t end;
    kill(-child, SIGTERM);
    has_ended(child, EXIT_GRACE_SECONDS, &end);
    bool killable = kill(-child, SIGKILL) == 0;
    /* A command under sudo is not ours to kill, and must not hold up an unmount. */
    while (waitpid(child, NULL, killable ? 0 : WNOHANG) < 0 && errno == EINTR) {
    }
}

/* Until the end of the output: a helper that ssh's configuration started may keep the errors. */
static int collect(struct pollfd fds[2], GString *texts[2], const struct patience *patience)
{
    while (fds[0].fd >= 0) {
        int error = patience_poll(patience, fds, 2);
        if (error)
            return error;
        for (size_t i = 0; i < 2; i++) {
            if (!fds[i].revents)
                continue;
            char piece[16384];
            ssize_t count = read(fds[i].fd, piece, sizeof piece);
            if (count > 0)
                g_string_append_len(texts[i], piece, count);
            else if (count == 0 || errno != EINTR)
                fds[i].fd = -1;
            if (texts[i]->len > LONGEST_OUTPUT)
                return -EMSGSIZE;
        }
    }
    return 0;
}

static int open_pipe(int *reader, int *writer)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return -errno;
    *reader = ends[0];
    *writer = ends[1];
    return 0;
}

int child_run(char *const *argv, int directory, const struct patience *patience, GString *output,
              GString *errors, struct problem *problem)
{
    auto_fd from_output = -1;
    auto_fd from_errors = -1;
    struct child_plan plan = {argv, NULL, directory, NULL, -1, -1, -1};
    pid_t child = 0;
    int error = open_pipe(&from_output, &plan.output);
    if (!error)
        error = open_pipe(&from_errors, &plan.errors);
    if (error)
        problem_set(problem, error, "cannot run %s: %s; raise the limit on open files", argv[0],
                    strerror(-error));
    else
        error = child_start(&plan, &child, problem);
    io_close(&plan.output);
    io_close(&plan.errors);
    if (error)
        return error;

    struct pollfd fds[] = {{from_output, POLLIN, 0}, {from_errors, POLLIN, 0}};
    error = collect(fds, (GString *[]){output, errors}, patience);
    int status = error ? -1 : child_status(child, patience->timeout);
    child_end(child);
    if (status >= 0)
        return status;
    return problem_set(problem, error ? error : -EIO,
                       "%s did not finish; check that `sftp` works with this host", argv[0]);
}
