// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * Copies to PM as the research file systems do, and knows nothing of pm_mitigation. Each opening
 * of /dev/pm_unaware gives a file of fixed size. Each write also makes an entry in a log.
 */

#include <linux/fs.h>
#include <linux/io.h>
#include <linux/libnvdimm.h>
#include <linux/miscdevice.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/uaccess.h>

#define FILE_SIZE (1UL << 20)
#define FILE_COUNT 64

/* Later kernels have renamed the routine, and have another one for kernel sources. */
#ifdef copy_to_nontemporal
#define copy_data copy_from_user_inatomic_nontemporal
#define copy_metadata copy_to_nontemporal
#else
#define copy_data __copy_from_user_inatomic_nocache
#define copy_metadata __copy_from_user_inatomic_nocache
#endif

static unsigned long address;
module_param(address, ulong, 0444);
MODULE_PARM_DESC(address, "The physical address of 65 MiB of PM, which it overwrites");

static bool cached;
module_param(cached, bool, 0644);
MODULE_PARM_DESC(cached, "Copy through the cache and flush afterwards");

static bool atomic;
module_param(atomic, bool, 0644);
MODULE_PARM_DESC(atomic, "Copy with interrupts off, as under write protection");

static unsigned long written;
module_param(written, ulong, 0444);
MODULE_PARM_DESC(written, "Bytes of file data so far");

static DEFINE_SPINLOCK(log_lock);
static atomic_t openings;

/* Returns how many bytes it could not read. */
static size_t write_data(void *dst, const char __user *src, size_t len)
{
	unsigned long flags;
	size_t left;

	if (READ_ONCE(cached)) {
		left = __copy_from_user(dst, src, len);
		arch_wb_cache_pmem(dst, len - left);
	} else if (READ_ONCE(atomic)) {
		local_irq_save(flags);
		left = copy_data(dst, src, len);
		local_irq_restore(flags);
	} else {
		left = copy_data(dst, src, len);
	}
	return left;
}

/* The source is a kernel address, and the caller must not sleep. */
static bool write_log_entry(loff_t position, size_t len)
{
	void *log = phys_to_virt(address + FILE_COUNT * FILE_SIZE);
	u64 entry[8] = { position, len };
	bool is_right;

	spin_lock(&log_lock);
	is_right = !copy_metadata(log, entry, sizeof(entry)) && !memcmp(log, entry, sizeof(entry));
	written += len;
	spin_unlock(&log_lock);
	return is_right;
}

static ssize_t write_file(struct file *file, const char __user *src, size_t len, loff_t *position)
{
	char first;

	if (*position > FILE_SIZE || len > FILE_SIZE - *position)
		return -EFBIG;
	if (!len)
		return 0;
	/* This copy does not go to PM, so no strategy may count it. */
	if (!access_ok(src, len) || __copy_from_user(&first, src, 1))
		return -EFAULT;
	len -= write_data(file->private_data + *position, src, len);
	if (!write_log_entry(*position, len))
		return -EIO;
	*position += len;
	return len;
}

static ssize_t read_file(struct file *file, char __user *dst, size_t len, loff_t *position)
{
	return simple_read_from_buffer(dst, len, position, file->private_data, FILE_SIZE);
}

/* The pages of such a mapping cannot be pinned. */
static int map_file(struct file *file, struct vm_area_struct *area)
{
	return vm_iomap_memory(area, virt_to_phys(file->private_data), FILE_SIZE);
}

static int open_file(struct inode *inode, struct file *file)
{
	unsigned int number = (unsigned int)atomic_inc_return(&openings) % FILE_COUNT;

	file->private_data = phys_to_virt(address + number * FILE_SIZE);
	return 0;
}

static const struct file_operations operations = {
	.owner = THIS_MODULE,
	.open = open_file,
	.read = read_file,
	.write = write_file,
	.mmap = map_file,
};

static struct miscdevice device = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.fops = &operations,
};

static int __init unaware_init(void)
{
	return address ? misc_register(&device) : -EINVAL;
}

static void __exit unaware_exit(void)
{
	misc_deregister(&device);
}

module_init(unaware_init);
module_exit(unaware_exit);
MODULE_DESCRIPTION("Copies to PM as a file system without mitigation does");
MODULE_LICENSE("Dual MIT/GPL");
