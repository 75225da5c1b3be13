#include "cli/options/help.h"

#include "cli/options/arguments.h"
#include "cli/options/options.h"

#include <stdio.h>
#include <string.h>

#define LINE_WIDTH 80
#define TERM_COLUMN 2
#define TEXT_COLUMN 26

/* Goes on from `column`, breaks lines between words, and returns the column at which it ends. */
static int print_wrapped(const char *text, int column, int indent)
{
    g_auto(GStrv) words = g_strsplit(text, " ", -1);
    for (char **word = words; *word; word++) {
        if (column > indent && column + 1 + (int)strlen(*word) > LINE_WIDTH) {
            putchar('\n');
            column = 0;
        }
        int spaces = column <= indent ? indent - column : 1;
        column += printf("%*s%s", spaces, "", *word);
    }
    return column;
}

static void print_entry(const char *term, const char *text)
{
    int column = print_wrapped(term, 0, TERM_COLUMN);
    if (column + 2 > TEXT_COLUMN) {
        putchar('\n');
        column = 0;
    }
    print_wrapped(text, column, TEXT_COLUMN);
    putchar('\n');
}

void help_print(void)
{
    puts("Usage: landlordfs [user@]host:[dir] MOUNTPOINT [FLAG...]\n"
         "       landlordfs /some/directory MOUNTPOINT [FLAG...]\n"
         "       landlordfs NAME [MOUNTPOINT] [FLAG...]\n"
         "\n"
         "Mounts a folder of an SFTP server, a local folder, or a mount that the config\n"
         "file names, behind a cache on this disk. Unmount with fusermount3 -u MOUNTPOINT.\n"
         "\n"
         "Flags:");
    for (const struct arguments_flag *flag = arguments_flags; flag->letter; flag++) {
        g_autofree char *synopsis = arguments_flag_synopsis(flag);
        print_entry(synopsis, flag->help);
    }
    for (enum option_group group = 0; group < OPTION_GROUP_COUNT; group++) {
        printf("\n%s (-o):\n", option_group_titles[group]);
        for (const struct option_row *row = option_table; row->names; row++) {
            g_autofree char *synopsis = option_synopsis(row, "");
            if (row->group == group)
                print_entry(synopsis, row->help);
        }
    }
    puts("\nSee landlordfs(1), and landlordctl(1) for looking into a running mount.");
}
