/* What a program of unit tests gives to the main() that all of them share. */
#pragma once

#include <check.h>

Suite *unit_suite(void);
