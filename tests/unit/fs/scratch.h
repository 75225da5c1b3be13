/* A folder that lasts for one test. Give the two functions to tcase_add_checked_fixture(). */
#pragma once

extern char *scratch_folder;

void scratch_make(void);
void scratch_remove(void);
