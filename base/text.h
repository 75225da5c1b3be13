/* Text that comes from other people: file names, server messages, misspelt words. */
#pragma once

/*
 * `raw` as one line of valid UTF-8 that a terminal cannot mistake for a command, for the caller to
 * free. A backslash is doubled, a newline and a tab become \n and \t, and each byte of any other
 * control character or invalid sequence becomes \xHH. Distinct inputs stay distinct.
 */
char *text_escape(const char *raw);

/* The one of `choices`, which end with NULL, that `word` most likely meant. NULL if none is near.
 */
const char *text_nearest(const char *word, const char *const *choices);
