// Preloaded into servers under test, so that the tests can cut power, fill the disk and partition
// the network without root. Each job is on only if its variable is set.
//
// CHAOS_DATA, CHAOS_SYNCED  What is synced under the first folder is copied to the second.
// CHAOS_FULL                While this file exists, writes to files under CHAOS_DATA get ENOSPC.
// CHAOS_SLOW                While this file exists, a sync waits up to the milliseconds in it.
// CHAOS_CLOCK               The wall clock is this many seconds ahead.
// CHAOS_BAD_SYNCS           While this file exists, syncs under CHAOS_DATA get EIO.
// CHAOS_READ_ONLY           While this file exists, most changes under CHAOS_DATA get EROFS.
// CHAOS_HOST                Connections to port 7400 leave from this address, for port 7402.

#define _GNU_SOURCE
#include <arpa/inet.h>
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { SERVER_PORT = 7400, RELAY_PORT = 7402, CHUNK = 1 << 16, KEY_SIZE = 64 };

static const char *data, *synced, *full, *bad_syncs, *read_only, *host;
static pthread_mutex_t copying = PTHREAD_MUTEX_INITIALIZER;

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "the chaos layer panicked at %s: %m\n", what);
        abort();
    }
}

// A file's identity, which survives renames. The birth time tells reused inode numbers apart.
static int identify(int at, const char *name, char key[KEY_SIZE]) {
    struct statx found;
    if (statx(at, name, AT_EMPTY_PATH, STATX_TYPE | STATX_INO | STATX_BTIME, &found) != 0) return 0;
    snprintf(key, KEY_SIZE, "%c%llu-%lld-%u", S_ISDIR(found.stx_mode) ? 'd' : 'f',
             (unsigned long long)found.stx_ino, (long long)found.stx_btime.tv_sec,
             found.stx_btime.tv_nsec);
    return 1;
}

static int is_data(int fd) {
    char link[32], path[PATH_MAX];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t length = data ? readlink(link, path, sizeof path) : -1;
    return length > 0 && (size_t)length >= strlen(data) && memcmp(path, data, strlen(data)) == 0;
}

static off_t next_data(int fd, off_t from, off_t size) {
    off_t found = lseek(fd, from, SEEK_DATA);
    return found < 0 ? size : found;
}

// Updates the copy in place, so a kill in the middle leaves a torn write, as a real disk may.
static void copy_file(int from, const char *copy) {
    static char now[CHUNK], before[CHUNK];
    int to = open(copy, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    require(to >= 0, copy);
    off_t size = lseek(from, 0, SEEK_END), at = 0;
    require(ftruncate(to, size) == 0, copy);
    // Logs are mostly preallocated holes, which reading ahead would turn into data.
    posix_fadvise(from, 0, 0, POSIX_FADV_RANDOM);
    while (at < size) {
        off_t start = next_data(from, at, size), start_of_copy = next_data(to, at, size);
        if (start_of_copy < start) start = start_of_copy;
        off_t end = lseek(from, start, SEEK_HOLE);
        size_t wanted = end > start && end - start < CHUNK ? end - start : CHUNK;
        ssize_t length = start < size ? pread(from, now, wanted, start) : 0;
        if (length <= 0) break;
        if (pread(to, before, length, start) != length || memcmp(now, before, length) != 0)
            require(syscall(SYS_pwrite64, to, now, length, start) == length, copy);
        at = start + length;
    }
    close(to);
}

// A folder's copy has a line of "key name" for each entry, and changes all at once.
static void copy_folder(int from, const char *copy) {
    char draft[PATH_MAX], key[KEY_SIZE];
    snprintf(draft, sizeof draft, "%s/draft", synced);
    DIR *folder = fdopendir(dup(from));
    FILE *list = fopen(draft, "we");
    require(folder && list, draft);
    for (struct dirent *entry; (entry = readdir(folder));) {
        const char *name = entry->d_name;
        if (strcmp(name, ".") && strcmp(name, "..") && identify(from, name, key))
            fprintf(list, "%s %s\n", key, name);
    }
    closedir(folder);
    require(fclose(list) == 0 && rename(draft, copy) == 0, copy);
}

static void record(const char *path) {
    char key[KEY_SIZE], copy[PATH_MAX];
    // A descriptor of our own: the caller's may be write-only, or opened for direct I/O.
    int from = open(path, O_RDONLY | O_CLOEXEC);
    require(from >= 0 && identify(from, "", key), path);
    struct stat found, root;
    int is_root = fstat(from, &found) == 0 && stat(data, &root) == 0 && found.st_ino == root.st_ino;
    snprintf(copy, sizeof copy, "%s/%s", synced, is_root ? "root" : key);
    pthread_mutex_lock(&copying);
    (key[0] == 'd' ? copy_folder : copy_file)(from, copy);
    pthread_mutex_unlock(&copying);
    close(from);
}

static int record_visited(const char *path, const struct stat *found, int kind, struct FTW *walk) {
    (void)found, (void)kind, (void)walk;
    record(path);
    return 0;
}

__attribute__((constructor)) static void start(void) {
    data = getenv("CHAOS_DATA");
    synced = getenv("CHAOS_SYNCED");
    full = getenv("CHAOS_FULL");
    bad_syncs = getenv("CHAOS_BAD_SYNCS");
    read_only = getenv("CHAOS_READ_ONLY");
    host = getenv("CHAOS_HOST");
    if (!data || !synced) return;
    // On a new disk, or after a power cut, all that exists is durable. The root is copied last.
    char root[PATH_MAX];
    snprintf(root, sizeof root, "%s/root", synced);
    if (access(root, F_OK) != 0) require(nftw(data, record_visited, 16, FTW_DEPTH) == 0, data);
}

static void dawdle(void) {
    const char *slow = getenv("CHAOS_SLOW");
    FILE *file = slow ? fopen(slow, "re") : NULL;
    if (!file) return;
    int left = 0;
    if (fscanf(file, "%d", &left) != 1) left = 0;
    fclose(file);
    for (; left > 0 && access(slow, F_OK) == 0; left -= 10) usleep(10000);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real) real = dlsym(RTLD_NEXT, "clock_gettime");
    int outcome = real(clock, time);
    const char *lead = clock == CLOCK_REALTIME ? getenv("CHAOS_CLOCK") : NULL;
    if (lead) time->tv_sec += atol(lead);
    return outcome;
}

// Whether the file `trigger` exists, and `path`, or else `fd`, is on the disk.
static int fails(const char *trigger, int error, int fd, const char *path) {
    if (!trigger || access(trigger, F_OK) != 0) return 0;
    if (path && *path == '/' ? strncmp(path, data, strlen(data)) != 0 : !is_data(fd)) return 0;
    errno = error;
    return 1;
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = va_arg(rest, int);
    va_end(rest);
    if ((flags & O_ACCMODE) != O_RDONLY && fails(read_only, EROFS, -1, path)) return -1;
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

int unlinkat(int at, const char *path, int flags) {
    return fails(read_only, EROFS, at, path) ? -1 : syscall(SYS_unlinkat, at, path, flags);
}

int unlink(const char *path) { return unlinkat(AT_FDCWD, path, 0); }

static int sync_as(long call, int fd) {
    dawdle();
    if (fails(bad_syncs, EIO, fd, NULL) || fails(read_only, EROFS, fd, NULL)) return -1;
    if (!synced || !is_data(fd)) return syscall(call, fd);
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    record(link);
    return 0;
}

int fsync(int fd) { return sync_as(SYS_fsync, fd); }
int fdatasync(int fd) { return sync_as(SYS_fdatasync, fd); }

static int is_writable(int fd) {
    return !fails(full, ENOSPC, fd, NULL) && !fails(read_only, EROFS, fd, NULL);
}

ssize_t write(int fd, const void *bytes, size_t length) {
    return is_writable(fd) ? syscall(SYS_write, fd, bytes, length) : -1;
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    return is_writable(fd) ? syscall(SYS_writev, fd, parts, count) : -1;
}

ssize_t pwrite(int fd, const void *bytes, size_t length, off_t at) {
    return is_writable(fd) ? syscall(SYS_pwrite64, fd, bytes, length, at) : -1;
}

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t at) {
    return pwrite(fd, bytes, length, at);
}

int connect(int fd, const struct sockaddr *address, socklen_t length) {
    if (!host || address->sa_family != AF_INET) return syscall(SYS_connect, fd, address, length);
    struct sockaddr_in to, from = {.sin_family = AF_INET, .sin_addr.s_addr = inet_addr(host)};
    memcpy(&to, address, sizeof to);
    if (to.sin_port == htons(SERVER_PORT)) {
        if (bind(fd, (struct sockaddr *)&from, sizeof from) != 0) return -1;
        to.sin_port = htons(RELAY_PORT);
    }
    return syscall(SYS_connect, fd, &to, sizeof to);
}
