/* Preloaded into a process, adds the seconds in the file $SHIFT_CLOCK_FILE to its wall clock. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *now) {
    int failed = syscall(SYS_clock_gettime, clock, now);
    const char *path = clock == CLOCK_REALTIME ? getenv("SHIFT_CLOCK_FILE") : NULL;
    int file = path && !failed ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (file >= 0) {
        char seconds[32] = {0};
        if (read(file, seconds, sizeof seconds - 1) > 0) {
            now->tv_sec += atol(seconds);
        }
        close(file);
    }
    return failed;
}
