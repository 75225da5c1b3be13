/* The names of the tree's enums, as users see them. Each list ends with NULL. */
#pragma once

extern const char *const words_for_costs[];   /* by enum cost_mode */
extern const char *const words_for_links[];   /* by enum backend_link */
extern const char *const words_for_states[];  /* by enum tree_file_state */
extern const char *const words_for_actions[]; /* by enum tree_action */

/* The index of `word` in any letter case, or -1. */
int words_find(const char *const *words, const char *word);
