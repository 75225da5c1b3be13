#include "backends/ssh/transcript.h"

#include "base/log.h"

#include <string.h>

struct sign {
    const char *text;
    enum failure failure;
};

/* Warnings. With StrictHostKeyChecking=no, ssh goes on after them. */
static const struct sign key_signs[] = {
    {"REMOTE HOST IDENTIFICATION HAS CHANGED", FAILURE_KEY_CHANGED},
    {"REVOKED HOST KEY", FAILURE_KEY_REVOKED},
    {"revoked by file", FAILURE_KEY_REVOKED},
};

static const struct sign final_signs[] = {
    {"Permission denied (", FAILURE_REFUSED},
    {"Permission denied, please try again", FAILURE_REFUSED},
    {"Too many authentication failures", FAILURE_REFUSED},
    {"Unable to negotiate with", FAILURE_NO_ALGORITHM},
    {"subsystem request failed", FAILURE_NO_SFTP},
    {"exec request failed", FAILURE_NO_SFTP},
};

/* What -v adds without marking it as debugging output. */
static const char *const chatter[] = {
    "debug", "OpenSSH_", "Authenticated ", "Transferred: ", "Bytes per second", "Killed by signal",
};

static bool is_chatter(const char *line)
{
    for (size_t i = 0; i < G_N_ELEMENTS(chatter); i++) {
        if (g_str_has_prefix(line, chatter[i]))
            return true;
    }
    return false;
}

static bool announces_user(const char *line)
{
    return g_str_has_prefix(line, "debug1: read_passphrase: ") ||
           (g_str_has_prefix(line, "debug1: Server accepts key: ") && strstr(line, "-SK"));
}

static void conclude(struct transcript *transcript, enum failure failure, const char *detail)
{
    transcript->failure = failure;
    transcript->detail_is_final = true;
    g_strlcpy(transcript->detail, detail, sizeof transcript->detail);
}

static void judge(struct transcript *transcript, const char *line)
{
    for (size_t i = 0; i < G_N_ELEMENTS(key_signs); i++) {
        if (strstr(line, key_signs[i].text))
            transcript->key_failure = key_signs[i].failure;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(final_signs); i++) {
        if (strstr(line, final_signs[i].text))
            conclude(transcript, final_signs[i].failure, line);
    }
    if (strstr(line, "Host key verification failed")) {
        /* The line before names the host, which may be a jump host. */
        g_autofree char *before = g_strdup(transcript->detail);
        conclude(transcript, MAX(transcript->key_failure, FAILURE_KEY_UNKNOWN),
                 strstr(before, "ost key") ? before : "");
    }
    /* When a jump host fails, ssh adds a line about a peer that it calls UNKNOWN. */
    bool is_vague = strstr(line, "UNKNOWN") || strstr(line, "exchange_identification");
    if (!transcript->detail_is_final && !(is_vague && *transcript->detail))
        g_strlcpy(transcript->detail, line, sizeof transcript->detail);
}

static void take_line(struct transcript *transcript, const char *line)
{
    transcript->awaits_user = announces_user(line);
    transcript->involved_user |= transcript->awaits_user;
    if (g_str_has_prefix(line, "Authenticated to ")) {
        transcript->failure = FAILURE_UNREACHABLE;
        transcript->key_failure = FAILURE_UNREACHABLE;
        transcript->detail_is_final = false;
        transcript->detail[0] = '\0';
    }
    if (!*line || is_chatter(line))
        return;
    log_debug("ssh: %s", line);
    g_strlcat(transcript->messages, line, sizeof transcript->messages);
    g_strlcat(transcript->messages, "\n", sizeof transcript->messages);
    judge(transcript, line);
}

void transcript_add(struct transcript *transcript, const char *text, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        if (text[i] == '\n') {
            transcript->line[transcript->line_length] = '\0';
            transcript->line_length = 0;
            take_line(transcript, transcript->line);
        } else if (text[i] != '\r' && transcript->line_length < sizeof transcript->line - 1) {
            transcript->line[transcript->line_length++] = text[i];
        }
    }
}

void transcript_logged_in(struct transcript *transcript)
{
    transcript->failure = FAILURE_LOST;
    transcript->detail_is_final = false;
    transcript->detail[0] = '\0';
}
