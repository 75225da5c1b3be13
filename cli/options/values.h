/* The ways in which an option's value is read: the `apply` column of the table. */
#pragma once

#include "cli/options/options.h"

/* yes, on, true or 1, or their opposites, in any letter case. */
int value_parse_switch(const char *text, bool *on, struct problem *problem);

/* The index of `text` among `choices`, in any letter case, or -EINVAL. */
int value_parse_choice(const char *text, const char *const *choices, struct problem *problem);

/* These store into the row's field, which has the type shown. */
int value_switch(const struct option_use *use);   /* bool */
int value_opposite(const struct option_use *use); /* bool, cleared by a yes */
int value_choice(const struct option_use *use);   /* an enum: the index among the row's choices */
int value_text(const struct option_use *use);     /* const char * */
int value_path(const struct option_use *use);     /* const char *, made absolute */
int value_duration(const struct option_use *use); /* double */
int value_patience(const struct option_use *use); /* double: a duration above 0 */
int value_fraction(const struct option_use *use); /* double, from 0 to 1 */
int value_port(const struct option_use *use);     /* unsigned */
int value_budget(const struct option_use *use);   /* struct budget_choice */
int value_policy(const struct option_use *use);   /* struct policy_choice */

/* Each of these serves one row. */
int value_cache_timeout(const struct option_use *use);
int value_config(const struct option_use *use);
int value_context(const struct option_use *use);
int value_debug(const struct option_use *use);
int value_dir_cache(const struct option_use *use);
int value_gid(const struct option_use *use);
int value_max_conns(const struct option_use *use);
int value_modules(const struct option_use *use);
int value_nomap(const struct option_use *use);
int value_protocol(const struct option_use *use);
int value_ssh_config(const struct option_use *use);
int value_uid(const struct option_use *use);
int value_umask(const struct option_use *use);
int value_workaround(const struct option_use *use);
