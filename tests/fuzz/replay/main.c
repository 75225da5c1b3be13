/* Stands in for libFuzzer in ordinary builds: gives each named file to the target once. */
#include "tests/fuzz/fuzz.h"

#include <glib.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++) {
        g_autofree char *contents = NULL;
        g_autoptr(GError) error = NULL;
        size_t size = 0;
        if (!g_file_get_contents(argv[i], &contents, &size, &error)) {
            fprintf(stderr, "%s\n", error->message);
            return EXIT_FAILURE;
        }
        fprintf(stderr, "Running: %s\n", argv[i]);

        /* GLib's terminator would hide a read of one byte too many. */
        g_autofree uint8_t *exact = g_memdup2(contents, MAX(size, 1));
        LLVMFuzzerTestOneInput(exact, size);
    }
    return EXIT_SUCCESS;
}
