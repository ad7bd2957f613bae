/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/* What differs between versions of Linux. No other file of the module asks for the version. */
#ifndef PM_COMPAT_H
#define PM_COMPAT_H

#include <linux/version.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 1, 0)
#error "pm_mitigation needs Linux 5.1 or later; name newer headers with KDIR=..."
#endif
#ifndef CONFIG_X86_64
#error "pm_mitigation needs a kernel for x86-64"
#endif

#include <linux/dmaengine.h>
#include <linux/ftrace.h>
#include <linux/memremap.h>
#include <linux/mm.h>
#include <linux/sysfs.h>
#include <linux/uio.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 5, 0)
#define FTRACE_OPS_FL_PERMANENT 0
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 6, 0)
#define pin_user_pages_fast get_user_pages_fast

static inline void unpin_user_pages(struct page **pages, unsigned long count)
{
	while (count)
		put_page(pages[--count]);
}
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 10, 0)
#define sysfs_emit_at(buffer, at, ...) scnprintf((buffer) + (at), PAGE_SIZE - (at), __VA_ARGS__)
#define sysfs_emit(buffer, ...) sysfs_emit_at(buffer, 0, __VA_ARGS__)
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(5, 11, 0)
#define ftrace_regs pt_regs
#define ftrace_get_regs(saved) (saved)
#define dmaengine_get_dma_device(channel) ((channel)->device->dev)
#endif

static inline bool iter_reads_user_memory(const struct iov_iter *iter)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 0, 0)
	return user_backed_iter(iter);
#else
	return iter_is_iovec(iter);
#endif
}

/* What is left of the current segment of an iterator over user memory. */
static inline struct iovec iter_first_segment(const struct iov_iter *iter)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 0, 0)
	if (iter_is_ubuf(iter))
		return (struct iovec){ iter->ubuf + iter->iov_offset, iov_iter_count(iter) };
#endif
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 4, 0)
	return (struct iovec){ iter_iov_addr(iter), iter_iov_len(iter) };
#else
	return iov_iter_iovec(iter);
#endif
}

static inline u64 page_map_start(const struct dev_pagemap *pgmap)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(5, 10, 0)
	return pgmap->range.start;
#else
	return pgmap->res.start;
#endif
}

static inline const struct dev_pagemap *page_map_of(const struct page *page)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 15, 0)
	return page_pgmap(page);
#else
	return page->pgmap;
#endif
}

#endif
