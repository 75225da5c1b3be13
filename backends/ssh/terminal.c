#include "backends/ssh/terminal.h"

#include "base/io.h"
#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <termios.h>
#include <unistd.h>

#define LONGEST_PROMPT 1024

struct terminal {
    int master;
    int slave; /* held so that the master does not read as hung up between prompts */
    char path[64];
    GString *prompt;
    GString *unshown;
    int user; /* or -1 */
    struct termios user_modes;
    bool borrowed; /* the user's terminal is not in `user_modes` */
};

static void put(int fd, const char *text, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t count = write(fd, text + done, length - done);
        if (count <= 0)
            return;
        done += (size_t)count;
    }
}

static void join_user(struct terminal *terminal)
{
    terminal->user = open("/dev/tty", O_RDWR | O_CLOEXEC);
    struct termios modes;
    if (terminal->user < 0 || tcgetattr(terminal->user, &terminal->user_modes) < 0 ||
        tcgetattr(terminal->slave, &modes) < 0) {
        io_close(&terminal->user);
        return;
    }
    modes.c_cc[VERASE] = terminal->user_modes.c_cc[VERASE];
    modes.c_iflag |= terminal->user_modes.c_iflag & IUTF8;
    modes.c_oflag &= ~(tcflag_t)OPOST;
    tcsetattr(terminal->slave, TCSANOW, &modes);
}

struct terminal *terminal_new(bool for_user)
{
    struct terminal *terminal = g_new(struct terminal, 1);
    *terminal = (struct terminal){
        .master = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC | O_NONBLOCK),
        .slave = -1,
        .prompt = g_string_new(NULL),
        .unshown = g_string_new(NULL),
        .user = -1,
    };
    if (terminal->master >= 0 && unlockpt(terminal->master) == 0 &&
        ptsname_r(terminal->master, terminal->path, sizeof terminal->path) == 0)
        terminal->slave = open(terminal->path, O_RDWR | O_NOCTTY | O_CLOEXEC);
    if (terminal->slave < 0) {
        terminal_free(terminal);
        return NULL;
    }
    if (for_user)
        join_user(terminal);
    return terminal;
}

void terminal_free(struct terminal *terminal)
{
    if (!terminal)
        return;
    terminal_leave_user(terminal);
    io_close(&terminal->slave);
    io_close(&terminal->master);
    g_string_free(terminal->prompt, TRUE);
    g_string_free(terminal->unshown, TRUE);
    g_free(terminal);
}

const char *terminal_path(const struct terminal *terminal)
{
    return terminal->path;
}

bool terminal_has_user(const struct terminal *terminal)
{
    return terminal->user >= 0;
}

void terminal_wait_on(const struct terminal *terminal, struct pollfd fds[2])
{
    fds[0] = (struct pollfd){.fd = terminal->master, .events = POLLIN};
    fds[1] = (struct pollfd){.fd = terminal->borrowed ? terminal->user : -1, .events = POLLIN};
}

void terminal_listen(struct terminal *terminal)
{
    char piece[4096];
    ssize_t count = read(terminal->master, piece, sizeof piece);
    for (ssize_t i = 0; i < count; i++) {
        g_string_append_c(terminal->unshown, piece[i]);
        if (piece[i] == '\n')
            g_string_truncate(terminal->prompt, 0);
        else if (piece[i] != '\r' && terminal->prompt->len < LONGEST_PROMPT)
            g_string_append_c(terminal->prompt, piece[i]);
    }
}

const char *terminal_prompt(const struct terminal *terminal)
{
    return terminal->prompt->str;
}

bool terminal_is_secret(const struct terminal *terminal)
{
    struct termios modes;
    return tcgetattr(terminal->slave, &modes) == 0 && !(modes.c_lflag & ECHO);
}

void terminal_answer(struct terminal *terminal, const char *line)
{
    put(terminal->master, line, strlen(line));
    put(terminal->master, "\n", 1);
    g_string_truncate(terminal->prompt, 0);
    g_string_truncate(terminal->unshown, 0);
}

/*
 * Editing and echo are then the pseudo-terminal's job. Ctrl-C becomes a byte too, or it would end
 * us with the user's terminal still in this state.
 */
static int borrow(struct terminal *terminal)
{
    if (terminal->borrowed)
        return 0;
    struct termios modes = terminal->user_modes;
    modes.c_lflag &= ~(tcflag_t)(ICANON | ECHO | ECHONL | ISIG | IEXTEN);
    modes.c_cc[VMIN] = 1;
    modes.c_cc[VTIME] = 0;
    if (terminal->user < 0 || tcgetpgrp(terminal->user) != getpgrp() ||
        tcsetattr(terminal->user, TCSANOW, &modes) < 0)
        return -ENOTTY;
    terminal->borrowed = true;
    return 0;
}

static void give_back(struct terminal *terminal)
{
    if (terminal->borrowed)
        tcsetattr(terminal->user, TCSANOW, &terminal->user_modes);
    terminal->borrowed = false;
}

static void show_messages(const struct terminal *terminal, const char *messages)
{
    g_auto(GStrv) lines = g_strsplit(messages, "\n", -1);
    for (char **line = lines; *line; line++) {
        if (!**line)
            continue;
        g_autofree char *safe = text_escape(*line);
        put(terminal->user, safe, strlen(safe));
        put(terminal->user, "\n", 1);
    }
}

int terminal_show(struct terminal *terminal, const char *messages)
{
    if (!terminal->prompt->len)
        give_back(terminal);
    else if (borrow(terminal) < 0)
        return -ENOTTY;
    if (terminal->user >= 0) {
        show_messages(terminal, messages);
        put(terminal->user, terminal->unshown->str, terminal->unshown->len);
    }
    g_string_truncate(terminal->unshown, 0);
    return 0;
}

int terminal_type(struct terminal *terminal)
{
    /* A key at a time, so that what is typed ahead stays for the next prompt or for the shell. */
    cc_t key = 0;
    if (read(terminal->user, &key, 1) != 1 || key == terminal->user_modes.c_cc[VINTR] ||
        key == terminal->user_modes.c_cc[VQUIT])
        return -ECANCELED;
    put(terminal->master, (const char *)&key, 1);
    if (key == '\n' || key == '\r')
        give_back(terminal);
    return 0;
}

void terminal_leave_user(struct terminal *terminal)
{
    if (terminal->borrowed)
        put(terminal->user, "\n", 1);
    give_back(terminal);
    io_close(&terminal->user);
}
