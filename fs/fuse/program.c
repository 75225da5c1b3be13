/*
 * The kernel reports every signal that reaches a waiting program, also a timer's or a child's. A
 * local disk would not fail a call for those, so the signal itself is looked up.
 */
#include "fs/fuse/session.h"

#include "base/clock.h"

#include <signal.h>
#include <string.h>

#define BIT(signal) (UINT64_C(1) << ((signal)-1))

/* These ask a program to end, even if it handles them to clean up first. */
#define ENDING_SIGNALS (BIT(SIGINT) | BIT(SIGTERM) | BIT(SIGHUP) | BIT(SIGQUIT))

static uint64_t read_mask(const char *status, const char *label)
{
    const char *line = strstr(status, label);
    return line ? g_ascii_strtoull(line + strlen(label), NULL, 16) : 0;
}

static bool gave_up(const struct caller *caller, bool firmly)
{
    const struct program *program = (const struct program *)caller;
    if (!firmly && program->mount->ending)
        return true;
    if (!fuse_req_interrupted(program->request))
        return false;
    g_autofree char *path = g_strdup_printf("/proc/%d/status", caller->id);
    g_autofree char *status = NULL;
    if (caller->id == 0 || !g_file_get_contents(path, &status, NULL, NULL))
        return !firmly;

    /* For a signal that kills without a core, the kernel marks every thread with SIGKILL. */
    uint64_t pending = read_mask(status, "\nSigPnd:") | read_mask(status, "\nShdPnd:");
    uint64_t ending = pending & ENDING_SIGNALS & ~read_mask(status, "\nSigBlk:");
    return pending & BIT(SIGKILL) || (firmly ? ending & ~read_mask(status, "\nSigCgt:") : ending);
}

struct program program_of(fuse_req_t request)
{
    return (struct program){
        .caller = {gave_up, clock_now(), fuse_req_ctx(request)->pid},
        .mount = fuse_req_userdata(request),
        .request = request,
    };
}
