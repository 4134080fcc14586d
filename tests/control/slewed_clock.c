/* Preloaded into a process, this slews its clocks as chrony would, and leaves the machine's alone. By turns, for
   $SLEW_PHASE_S each, the monotonic clock runs $SLEW_PPM fast, plain, as much slow, and plain. The wall clock moves
   with it, waits last as long as they would, and CLOCK_MONOTONIC_RAW is untouched. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <time.h>

static int (*real_gettime)(clockid_t, struct timespec *);
static long long phase_ns;
static double slew;

static long long read_ns(clockid_t clock) {
    struct timespec now;
    if (!real_gettime) {
        phase_ns = atof(getenv("SLEW_PHASE_S")) * 1e9, slew = atof(getenv("SLEW_PPM")) / 1e6;
        real_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    }
    real_gettime(clock, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static long long slewed_ns(long long raw_ns) {
    long long at_ns = raw_ns % (4 * phase_ns), slow_ns = at_ns < 2 * phase_ns ? 0 : at_ns - 2 * phase_ns;
    return raw_ns + (long long)(slew * ((at_ns < phase_ns ? at_ns : phase_ns) - (slow_ns < phase_ns ? slow_ns : phase_ns)));
}

static struct timespec as_timespec(long long ns) { return (struct timespec){ns / 1000000000, ns % 1000000000}; }

static long long true_wait_ns(long long wait_ns) {
    long long raw_ns = read_ns(CLOCK_MONOTONIC_RAW), end_ns = slewed_ns(raw_ns) + wait_ns;
    for (int step = 0; step < 8; step++) wait_ns += end_ns - slewed_ns(raw_ns + wait_ns);
    return wait_ns > 0 ? wait_ns : 0;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    long long raw_ns = read_ns(CLOCK_MONOTONIC_RAW);
    if (clock != CLOCK_MONOTONIC && clock != CLOCK_REALTIME) return real_gettime(clock, now);
    *now = as_timespec(slewed_ns(raw_ns) + (clock == CLOCK_REALTIME ? 1700000000000000000LL : 0));
    return 0;
}

int poll(struct pollfd *files, nfds_t count, int timeout_ms) {
    struct timespec wait = as_timespec(true_wait_ns(timeout_ms * 1000000LL));
    return ppoll(files, count, timeout_ms < 0 ? NULL : &wait, NULL);
}

/* Sleeps and locks wait until a time, which the kernel would take for one on its own clock. */
static struct timespec true_end(const struct timespec *end) {
    clockid_t clock = end->tv_sec > 1000000000 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    struct timespec now;
    clock_gettime(clock, &now);
    return as_timespec(read_ns(clock) + true_wait_ns((end->tv_sec - now.tv_sec) * 1000000000LL + end->tv_nsec - now.tv_nsec));
}

#define REAL(name) ((typeof(&name))dlsym(RTLD_NEXT, #name))

int clock_nanosleep(clockid_t clock, int absolute, const struct timespec *time, struct timespec *left) {
    struct timespec end = absolute ? true_end(time) : *time;
    return REAL(clock_nanosleep)(clock, absolute, &end, left);
}

int sem_clockwait(sem_t *semaphore, clockid_t clock, const struct timespec *time) {
    struct timespec end = true_end(time);
    return REAL(sem_clockwait)(semaphore, clock, &end);
}

int sem_timedwait(sem_t *semaphore, const struct timespec *time) { return sem_clockwait(semaphore, CLOCK_REALTIME, time); }

int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex, const struct timespec *time) {
    struct timespec end = true_end(time);
    return pthread_cond_clockwait(condition, mutex, end.tv_sec > 1000000000 ? CLOCK_REALTIME : CLOCK_MONOTONIC, &end);
}
