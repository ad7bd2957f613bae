// SPDX-License-Identifier: MIT
/*
 * Writes files through system calls and reads them back.
 *
 *     exercise sizes FILE       every size and alignment, with vectors
 *     exercise faults FILE      sources that fault, for good or until they are served
 *     exercise load FILE STOP   random writes, until the file STOP exists
 */
#define _GNU_SOURCE
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE 4096
#define SIZE (128 * PAGE)
#define MARGIN 128
#define CHECK(condition) ((condition) ? (void)0 : err(1, "line %d: %s", __LINE__, #condition))

static char source[SIZE] __attribute__((aligned(PAGE))), expected[SIZE], found[SIZE];
static int file;

static void compare(size_t from, size_t to)
{
	CHECK(pread(file, found, to - from, from) == (ssize_t)(to - from));
	if (memcmp(found, expected + from, to - from))
		errx(1, "the file differs between %zu and %zu", from, to);
}

/* With the bytes around the write, which must stay. */
static void verify(const char *from, size_t at, size_t len)
{
	memcpy(expected + at, from, len);
	compare(at < MARGIN ? 0 : at - MARGIN, at + len + MARGIN);
}

static void put(const char *from, size_t at, size_t len)
{
	CHECK(pwrite(file, from, len, at) == (ssize_t)len);
	verify(from, at, len);
}

static void sizes(void)
{
	static const size_t large[] = { 255, 256, 4095, 4096, 4097, 8192, 20000 };
	struct iovec pieces[] = {
		{ source, 0 }, { source, 5 }, { source + 5, 0 }, { source + 5, 9000 }, { source + 9005, 4096 },
	};
	size_t at, len, which;

	for (at = 0; at <= 64; at++) {
		for (len = 1; len <= 72; len += at < 9 ? 1 : 7)
			put(source + rand() % PAGE, PAGE - 32 + at, len);
		for (which = 0; which < sizeof(large) / sizeof(*large); which++)
			put(source + rand() % (2 * PAGE), PAGE - 32 + at, large[which]);
	}
	for (at = 0; at < 3; at++) {
		put(source + at * 2047, at, 32 * PAGE);
		put(source + at, at * 2047, 100 * PAGE + at);
	}
	CHECK(pwritev(file, pieces, 5, 77) == 13101);
	verify(source, 77, 13101);
}

static char *map(size_t len, int flags, int from)
{
	char *memory = mmap(NULL, len, PROT_READ | PROT_WRITE, flags, from, 0);

	CHECK(memory != MAP_FAILED);
	return memory;
}

/* The process that serves the fault writes to the device first, so it needs the gate. */
static void served_fault(const char *path)
{
	char *memory = map(2 * PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1), *other;
	struct uffdio_api api = { .api = UFFD_API };
	struct uffdio_register range = { { (size_t)memory, 2 * PAGE }, UFFDIO_REGISTER_MODE_MISSING, 0 };
	struct uffdio_copy copy = { (size_t)memory, (size_t)source, 2 * PAGE, 0, 0 };
	int faults = syscall(SYS_userfaultfd, 0), status;
	struct uffd_msg message;

	CHECK(faults >= 0 && !ioctl(faults, UFFDIO_API, &api) && !ioctl(faults, UFFDIO_REGISTER, &range));
	if (!fork()) {
		CHECK(read(faults, &message, sizeof(message)) > 0 && asprintf(&other, "%s.other", path) > 0);
		CHECK(write(creat(other, 0600), source, 2 * PAGE) == 2 * PAGE);
		CHECK(!ioctl(faults, UFFDIO_COPY, &copy));
		exit(0);
	}
	put(memory, 11, 2 * PAGE);
	CHECK(wait(&status) > 0 && status == 0);
}

static void faults(const char *path)
{
	char *memory = map(9 * PAGE, MAP_PRIVATE | MAP_ANONYMOUS, -1);
	ssize_t written;

	/* Never touched, half touched, and a mapping of the file itself. */
	put(memory, 3, 4 * PAGE);
	memcpy(memory + 4 * PAGE, source, PAGE);
	put(memory + 4 * PAGE + 9, 70, 3 * PAGE);
	put(map(SIZE, MAP_SHARED, file) + 64 * PAGE + 1, 5, 5 * PAGE);
	served_fault(path);

	memcpy(memory, source, 9 * PAGE);
	CHECK(!mprotect(memory + 8 * PAGE, PAGE, PROT_NONE));
	written = pwrite(file, memory + 5 * PAGE + 100, 4 * PAGE - 100, 13);
	CHECK(written > 3 * PAGE - 200 && written <= 3 * PAGE - 100);
	verify(memory + 5 * PAGE + 100, 13, written);
	CHECK(pwrite(file, memory + 8 * PAGE, PAGE, 0) == -1 && errno == EFAULT);
}

static void load(const char *stop)
{
	do {
		size_t len = 1 + rand() % (rand() % 8 ? 8 * PAGE : 60 * PAGE);

		put(source + rand() % (SIZE - len), rand() % (SIZE - len - MARGIN), len);
	} while (access(stop, F_OK));
}

int main(int count, char **arguments)
{
	size_t at;

	if (count < 3)
		errx(2, "usage: exercise sizes|faults FILE, or exercise load FILE STOP");
	for (at = 0; at < SIZE; at++) {
		source[at] = rand();
		expected[at] = ~source[at];
	}
	file = open(arguments[2], O_RDWR | O_CREAT | O_TRUNC, 0600);
	CHECK(file >= 0 && write(file, expected, SIZE) == SIZE);
	if (!strcmp(arguments[1], "sizes"))
		sizes();
	else if (!strcmp(arguments[1], "faults"))
		faults(arguments[2]);
	else
		load(arguments[count - 1]);
	compare(0, SIZE);
	return 0;
}
