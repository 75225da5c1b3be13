#pragma once

/* Prints what `landlordfs --help` shows. */
void help_print(void);
