#include "cli/landlordfs/background.h"

#include "base/io.h"
#include "base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static int await_child(pid_t child, int ready)
{
    char byte;
    if (TEMP_FAILURE_RETRY(read(ready, &byte, 1)) == 1)
        return EXIT_SUCCESS;
    int status = 0;
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0)
        return EXIT_FAILURE;
    if (WIFSIGNALED(status))
        log_error("ended before it had mounted: %s; run it with -d to see how far it gets",
                  g_strsignal(WTERMSIG(status)));
    return WIFEXITED(status) && WEXITSTATUS(status) != 0 ? WEXITSTATUS(status) : EXIT_FAILURE;
}

int background_fork(int *parent, struct problem *problem)
{
    int ends[2];
    pid_t self = getpid();
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0) {
        int error = errno;
        return problem_set(problem, -error, "cannot go into the background: %s; try -f",
                           strerror(error));
    }
    if (child > 0) {
        close(ends[1]);
        _exit(await_child(child, ends[0]));
    }
    close(ends[0]);
    /* Whoever kills the command, as mount units and timeout(1) do, expects no mount to follow. */
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    if (getppid() != self)
        _exit(EXIT_FAILURE);
    *parent = ends[1];
    return 0;
}

void background_detach(int *parent)
{
    prctl(PR_SET_PDEATHSIG, 0);
    setsid();
    log_use_syslog();
    auto_fd nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        dup2(nothing, fd);
    if (write(*parent, "", 1) != 1)
        log_debug("the command that started this mount is gone");
    io_close(parent);
}
