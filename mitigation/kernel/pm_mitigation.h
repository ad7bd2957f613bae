/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef PM_MITIGATION_H
#define PM_MITIGATION_H

#include <linux/types.h>

/**
 * ep_write_pmem() - copy to persistent memory by the selected strategy
 * @dst: a kernel address in persistent memory
 * @src: a user or kernel address
 * @len: bytes to copy, at any alignment
 *
 * It replaces __copy_from_user_inatomic_nocache(). The data is past the CPU's
 * caches, and the caller's next fence makes it durable.
 *
 * Context: Any. It sleeps only for a user source and with page faults enabled,
 * and copies directly otherwise.
 * Return: 0, or the number of bytes left where @src could not be read.
 */
int ep_write_pmem(void *dst, const void *src, size_t len);

#ifdef __KERNEL__
/**
 * pm_mitigates_copy() - whether a strategy is set, and applies to this copy
 * @dst: a kernel address
 * @src: a user or kernel address
 *
 * Context: Any.
 * Return: true for a copy from user memory to persistent memory, unless the strategy is `none`.
 */
bool pm_mitigates_copy(const void *dst, const void __user *src);
#endif

#endif
