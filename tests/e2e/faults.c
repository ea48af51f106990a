// Preloaded into one sdmm process, this spoils its system calls. Each fault lasts while a file of its
// name lies in the folder $FAULTS, and that file holds a number.
//
//   read       Reading a share's file fails with that errno.
//   sync-dir   Syncing a directory fails with that errno.
//   clock      The time of day is that many seconds off.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static long fault(const char *name) {
    char path[4096], text[32] = {0};
    int before = errno;
    snprintf(path, sizeof path, "%s/%s", getenv("FAULTS"), name);
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file >= 0) {
        if (read(file, text, sizeof text - 1) < 0) abort();
        close(file);
    }
    errno = before;
    return atol(text);
}

static int is_share(int file) {
    char link[64], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    return readlink(link, path, sizeof path - 1) > 0 && strstr(path, ".share");
}

ssize_t pread64(int file, void *buffer, size_t length, off64_t offset) {
    long error = fault("read");
    if (error && is_share(file)) return errno = error, -1;
    return syscall(SYS_pread64, file, buffer, length, offset);
}

int fsync(int file) {
    struct stat status;
    long error = fault("sync-dir");
    if (error && fstat(file, &status) == 0 && S_ISDIR(status.st_mode)) return errno = error, -1;
    return syscall(SYS_fsync, file);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int outcome = syscall(SYS_clock_gettime, clock, time);
    if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE) time->tv_sec += fault("clock");
    return outcome;
}

int gettimeofday(struct timeval *restrict time, void *restrict zone) {
    int outcome = syscall(SYS_gettimeofday, time, zone);
    time->tv_sec += fault("clock");
    return outcome;
}
