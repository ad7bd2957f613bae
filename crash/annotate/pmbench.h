/*
 * Optional annotations for `pmbench crash check` and `pmbench crash app`, for C and C++.
 * Outside pmbench they do nothing, and with PMBENCH_DISABLE defined they are not compiled.
 * There is nothing to link, except -ldl with glibc before 2.34. MIT licence.
 *
 * Addresses are those of the mapping, so name a range after it is mapped.
 * Regions belong to their thread, except those of interest.
 */
#ifndef PMBENCH_H
#define PMBENCH_H

#include <stddef.h>

#if defined(PMBENCH_DISABLE) || !defined(__linux__) || !defined(__x86_64__)
#define PMBENCH_SAY_(number, a, a_size, b, b_size) \
	((void)(number), (void)(a), (void)(a_size), (void)(b), (void)(b_size))
#else
#include <dlfcn.h>

#define PMBENCH_SAY_ pmbench_say_

static __inline__ void pmbench_say_(unsigned number, const volatile void *a, size_t a_size,
                                    const volatile void *b, size_t b_size)
{
	typedef void (*function)(unsigned, const volatile void *, size_t, const volatile void *, size_t);
	/* 0 until it has been looked for, and 1 if it is not there. */
	static size_t known;
	size_t address = __atomic_load_n(&known, __ATOMIC_RELAXED);

	if (address == 0) {
		address = (size_t)dlsym(NULL, "pmbench_annotation");
		if (address == 0) {
			dlerror();
			address = 1;
		}
		__atomic_store_n(&known, address, __ATOMIC_RELAXED);
	}
	if (address != 1)
		((function)address)(number, a, a_size, b, b_size);
}
#endif

/* Ends one operation, and starts the next. */
#define pmbench_checkpoint() PMBENCH_SAY_(1, NULL, 0, NULL, 0)

/* Once there is a region of interest, only such regions are judged and crashed. */
#define pmbench_roi_begin() PMBENCH_SAY_(2, NULL, 0, NULL, 0)
#define pmbench_roi_end() PMBENCH_SAY_(3, NULL, 0, NULL, 0)

/* Trusted code: its accesses are not judged, and it has no failure point. */
#define pmbench_skip_begin() PMBENCH_SAY_(4, NULL, 0, NULL, 0)
#define pmbench_skip_end() PMBENCH_SAY_(5, NULL, 0, NULL, 0)

/* No recovery relies on this range, so it need not be flushed. */
#define pmbench_volatile(address, size) PMBENCH_SAY_(6, address, size, NULL, 0)

/* The variable says whether data is valid: all data, or a range. Declare each range by itself. */
#define pmbench_commit_variable(variable, size) PMBENCH_SAY_(7, variable, size, NULL, 0)
#define pmbench_commit_range(variable, size, data, data_size) \
	PMBENCH_SAY_(7, variable, size, data, data_size)

/* From now on, stores to the first range must be persistent before a store to the second. */
#define pmbench_order(first, first_size, second, second_size) \
	PMBENCH_SAY_(8, first, first_size, second, second_size)

/* The stores of an epoch may persist in any order, and must all be persistent at its end. */
#define pmbench_epoch_begin() PMBENCH_SAY_(9, NULL, 0, NULL, 0)
#define pmbench_epoch_end() PMBENCH_SAY_(10, NULL, 0, NULL, 0)

/* Strands are not ordered among each other, unless a join lies between them. */
#define pmbench_strand_begin() PMBENCH_SAY_(11, NULL, 0, NULL, 0)
#define pmbench_strand_end() PMBENCH_SAY_(12, NULL, 0, NULL, 0)
#define pmbench_strand_join() PMBENCH_SAY_(13, NULL, 0, NULL, 0)

/* A recovery's reads in between are no races, and count only if the checksum is valid. */
#define pmbench_checksum_begin() PMBENCH_SAY_(14, NULL, 0, NULL, 0)
#define pmbench_checksum_end(is_valid) PMBENCH_SAY_((is_valid) ? 15u : 16u, NULL, 0, NULL, 0)

#endif
