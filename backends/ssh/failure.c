#include "backends/ssh/failure.h"

#include <errno.h>

/* The host's name goes between `before` and `after`. */
static const struct {
    int error;
    const char *before;
    const char *after;
    const char *remedy;
} wordings[] = {
    [FAILURE_UNREACHABLE] = {EHOSTDOWN, "cannot reach ", "",
                             "check the host, the port and the network"},
    [FAILURE_LOST] = {EHOSTDOWN, "the connection to ", " was lost",
                      "check the server and the network"},
    [FAILURE_KEY_UNKNOWN] = {EKEYREJECTED, "the host key of ", " is not known",
                             "connect once with `sftp` and check its fingerprint, or add it to "
                             "known_hosts"},
    [FAILURE_KEY_CHANGED] = {EKEYREJECTED, "the host key of ", " has changed",
                             "someone may be listening in, so ask the server's owner before you "
                             "remove the old key with `ssh-keygen -R`"},
    [FAILURE_KEY_REVOKED] = {EKEYREJECTED, "the host key of ", " is revoked",
                             "ask the server's owner for a new one"},
    [FAILURE_NO_ALGORITHM] = {EACCES, "ssh and ", " have no algorithm in common",
                              "allow one that the server offers, as ssh_config(5) describes"},
    [FAILURE_REFUSED] = {EACCES, "the login to ", " was refused",
                         "check the user name and the key or password, as with `sftp -v`"},
    [FAILURE_PROMPT] = {EACCES, "the login to ", " needs an answer that nobody can give",
                        "mount from a terminal, or use a key, an agent or password_stdin"},
    [FAILURE_NO_SFTP] = {EPROTONOSUPPORT, "there is no SFTP subsystem on ", "",
                         "enable it in the server's sshd_config, or name its program with "
                         "sftp_server="},
};

int failure_explain(enum failure failure, const struct target *target, const char *detail,
                    struct problem *problem)
{
    /* The detail may be the server's, and must not crowd out the remedy. */
    g_autofree char *aside = *detail ? g_strdup_printf(" (%.400s)", detail) : g_strdup("");
    return problem_set(problem, -wordings[failure].error, "%s%.255s%s%s; %s",
                       wordings[failure].before, target->host, wordings[failure].after, aside,
                       wordings[failure].remedy);
}
