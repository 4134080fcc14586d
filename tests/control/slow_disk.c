/* Preloaded into a controller. While $DISK/slow exists, each sync takes 2 s. Each synced file is copied to $DISK,
   which therefore holds what a power cut would leave, and the journal that SQLite has since deleted. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

int fsync(int file) {
    char link[64], path[4096] = "", copy[4096], block[65536];
    struct stat status;
    snprintf(copy, sizeof copy, "%s/slow", getenv("DISK"));
    if (access(copy, F_OK) == 0) sleep(2);
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (fstat(file, &status) || !S_ISREG(status.st_mode) || readlink(link, path, sizeof path - 1) < 0) return 0;
    snprintf(copy, sizeof copy, "%s%s", getenv("DISK"), strrchr(path, '/'));
    int target = open(copy, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    ssize_t count;
    for (off_t at = 0; (count = pread(file, block, sizeof block, at)) > 0; at += count)
        if (write(target, block, count) != count) return -1;
    return close(target);
}

int fdatasync(int file) { return fsync(file); }
