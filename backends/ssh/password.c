#include "backends/ssh/password.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* The size of ssh's own buffer for an answer. */
#define PASSWORD_SIZE 1024

int password_read(int fd, char **password, struct problem *problem)
{
    char *text =
        mmap(NULL, PASSWORD_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (text == MAP_FAILED)
        return problem_set(problem, -ENOMEM, "no memory for the password; free some");
    mlock(text, PASSWORD_SIZE);
    madvise(text, PASSWORD_SIZE, MADV_DONTDUMP);
    size_t length = 0;
    while (length < PASSWORD_SIZE && read(fd, text + length, 1) == 1 && text[length] != '\n')
        length++;
    if (length > 0 && length < PASSWORD_SIZE && text[length - 1] == '\r')
        length--;
    if (length == 0 || length == PASSWORD_SIZE) {
        password_free(text);
        return problem_set(problem, -EINVAL,
                           "password_stdin found no password; give one line of 1 to %d bytes on "
                           "standard input",
                           PASSWORD_SIZE - 1);
    }
    text[length] = '\0';
    *password = text;
    return 0;
}

void password_free(char *password)
{
    if (!password)
        return;
    explicit_bzero(password, PASSWORD_SIZE);
    munmap(password, PASSWORD_SIZE);
}
