/*
 * The commands of landlordctl that need no mount. argv[0] is the command's name. Each one handles
 * --help, reports its own errors and returns the exit status.
 */
#pragma once

int command_sim(int argc, char **argv);
int command_gen(int argc, char **argv);
int command_policies(int argc, char **argv);
