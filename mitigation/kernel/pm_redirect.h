/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/*
 * Mitigates a file system whose source knows nothing of this module. `make file-system` has the
 * compiler read this header before each of its files. From here on, the names of the kernel's
 * copy routines stand for a choice between that routine and ep_write_pmem().
 *
 * Only copies from user memory to PM are redirected, and only while a strategy is set. So
 * metadata keeps its stores, flushes and fences, and `none` measures the file system's own code.
 *
 * The no-cache routine cannot be hooked at run time instead. It is assembly that ftrace cannot
 * enter, and a kprobe on it stays a breakpoint, whose trap would be part of every CPU cost. The
 * module's own copy would hit that probe again, and PMFS with clwb never reaches it.
 */
#ifndef PM_REDIRECT_H
#define PM_REDIRECT_H

#include <linux/uaccess.h>

#include "pm_mitigation.h"

#define PM_REDIRECT(routine, dst, src, len)						\
	({										\
		void *pm_dst = (dst);							\
		const void __user *pm_src = (src);					\
		size_t pm_len = (len);							\
											\
		pm_mitigates_copy(pm_dst, pm_src) ?					\
			ep_write_pmem(pm_dst, (const void __force *)pm_src, pm_len) :	\
			routine(pm_dst, pm_src, pm_len);				\
	})

/* Within its own macro, each name still means the kernel's routine. */
#define __copy_from_user_inatomic_nocache(dst, src, len) \
	PM_REDIRECT(__copy_from_user_inatomic_nocache, dst, src, len)

/* The same routine in later kernels. */
#define copy_from_user_inatomic_nontemporal(dst, src, len) \
	PM_REDIRECT(copy_from_user_inatomic_nontemporal, dst, src, len)

/* On a CPU with clwb, PMFS copies through the cache and flushes afterwards. */
#define __copy_from_user(dst, src, len) PM_REDIRECT(__copy_from_user, dst, src, len)

#endif
