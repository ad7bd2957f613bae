// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* Calls ep_write_pmem() as a file system would. It loads only if every call was right. */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/mman.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/random.h>
#include <linux/slab.h>
#include <linux/uaccess.h>

#include "../pm_mitigation.h"

#define SIZE (8 * PAGE_SIZE)

static const size_t lengths[] = { 0, 1, 4, 7, 8, 63, 64, 65, 4095, 4096, 4097, 20000 };
static DEFINE_SPINLOCK(lock);
static u8 *pattern, *target;

/* @src holds the pattern, and its last @unreadable bytes of @len are not mapped. */
static bool copies(const void *src, size_t skip, size_t at, size_t len, size_t unreadable,
		   bool is_atomic)
{
	size_t good = len - unreadable;
	int left;

	memset(target, 0, SIZE);
	if (is_atomic)
		spin_lock(&lock);
	left = ep_write_pmem(target + at, src + skip, len);
	if (is_atomic)
		spin_unlock(&lock);
	if (left == unreadable && !memcmp(target + at, pattern + skip, good) &&
	    !memchr_inv(target, 0, at) && !memchr_inv(target + at + len, 0, SIZE - at - len))
		return true;
	pr_info("FAILED: %zu bytes from %zu to %zu left %d\n", len, skip, at, left);
	return false;
}

static bool all_copies(const void *user)
{
	bool is_right = true;
	size_t at, which;

	for (at = 0; at <= 64; at += 1 + at / 9) {
		for (which = 0; which < ARRAY_SIZE(lengths); which++) {
			is_right &= copies(pattern, at * 3, at, lengths[which], 0, at % 2);
			is_right &= copies(user, at * 3, at, lengths[which], 0, false);
			is_right &= copies(user, at * 3, at, lengths[which], 0, true);
		}
	}
	return is_right && copies(user, SIZE - 2 * PAGE_SIZE, 0, 3 * PAGE_SIZE, PAGE_SIZE, false);
}

static int __init selftest_init(void)
{
	unsigned long user = vm_mmap(NULL, 0, SIZE + PAGE_SIZE, PROT_READ | PROT_WRITE,
				     MAP_PRIVATE | MAP_ANONYMOUS, 0);
	bool is_right = false;

	pattern = kmalloc(SIZE, GFP_KERNEL);
	target = kmalloc(SIZE, GFP_KERNEL);
	if (pattern && target && !IS_ERR_VALUE(user)) {
		get_random_bytes(pattern, SIZE);
		vm_munmap(user + SIZE, PAGE_SIZE);
		is_right = !copy_to_user((void __user *)user, pattern, SIZE) && all_copies((void *)user);
		vm_munmap(user, SIZE);
	}
	kfree(pattern);
	kfree(target);
	return is_right ? 0 : -EIO;
}

static void __exit selftest_exit(void)
{
}

module_init(selftest_init);
module_exit(selftest_exit);
MODULE_DESCRIPTION("Tests ep_write_pmem()");
MODULE_LICENSE("Dual MIT/GPL");
