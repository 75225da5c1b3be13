/*
 * A pseudo-terminal that ssh takes for the user's.
 *
 * On the real terminal ssh would die at a later Ctrl-C or hangup, and could prompt unseen. On this
 * one we see each prompt, and can pass it to the user, answer it or refuse it. And should we be
 * killed, the terminal hangs up and takes ssh along.
 */
#pragma once

#include "backends/ssh/patience.h"

struct terminal;

/* With `for_user`, it is joined to our own terminal, if we have one. NULL if none can be made. */
struct terminal *terminal_new(bool for_user);
void terminal_free(struct terminal *terminal);

const char *terminal_path(const struct terminal *terminal);
bool terminal_has_user(const struct terminal *terminal);

/* What to poll: ssh's side, then the user's. One that is not needed is -1. */
void terminal_wait_on(const struct terminal *terminal, struct pollfd fds[2]);

/* Takes in what ssh has written. */
void terminal_listen(struct terminal *terminal);

/* The unfinished line at which ssh waits, or "". */
const char *terminal_prompt(const struct terminal *terminal);

/* Whether what is typed now stays hidden, as a password does. */
bool terminal_is_secret(const struct terminal *terminal);

/* Types a line at the prompt, which the user then never sees. */
void terminal_answer(struct terminal *terminal, const char *line);

/* Shows the user `messages`, and then what ssh has written. -ENOTTY if a prompt has no user. */
int terminal_show(struct terminal *terminal, const char *messages);

/* Passes on what the user typed. Gives -ECANCELED for Ctrl-C or a hangup. */
int terminal_type(struct terminal *terminal);

/* Leaves the user's terminal as it was found, for good. */
void terminal_leave_user(struct terminal *terminal);
