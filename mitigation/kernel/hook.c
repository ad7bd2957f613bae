// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * Takes the place of dax_copy_from_iter(), through which ext4 and XFS copy DAX
 * writes, in the way of a live patch.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/dax.h>
#include <linux/delay.h>
#include <linux/ftrace.h>
#include <linux/rcupdate.h>
#include <linux/uio.h>

#include "internal.h"

static bool is_on, was_on;
/* The tasks that were sent here and have not left. Only the sum means anything. */
static DEFINE_PER_CPU(long, guests);

static size_t copy_from_iter_instead(struct dax_device *device, pgoff_t page, void *dst,
				     size_t bytes, struct iov_iter *iter)
{
	size_t done = 0;

	bytes = min(bytes, iov_iter_count(iter));
	while (done < bytes) {
		struct iovec segment = iter_first_segment(iter);
		size_t wanted = min(segment.iov_len, bytes - done);
		size_t copied = pm_copy_from_user(dst + done, segment.iov_base, wanted);

		/* By nothing, this steps over an empty segment. */
		iov_iter_advance(iter, copied);
		done += copied;
		if (copied < wanted)
			break;
	}
	this_cpu_dec(guests);
	return done;
}

static void notrace redirect(unsigned long ip, unsigned long parent_ip, struct ftrace_ops *ops,
			     struct ftrace_regs *saved)
{
	struct pt_regs *regs = ftrace_get_regs(saved);
	/* The fifth argument. Kernel sources keep to the stock path. */
	const struct iov_iter *iter = (const void *)regs->r8;

	if (iter_reads_user_memory(iter)) {
		this_cpu_inc(guests);
		regs->ip = (unsigned long)copy_from_iter_instead;
	}
}

static struct ftrace_ops hook = {
	.func = redirect,
	.flags = FTRACE_OPS_FL_SAVE_REGS | FTRACE_OPS_FL_IPMODIFY | FTRACE_OPS_FL_PERMANENT,
};

int pm_hook_set(bool on)
{
	char function[] = "dax_copy_from_iter";
	int error;

	if (on == is_on)
		return 0;
	if (on)
		error = ftrace_set_filter(&hook, function, strlen(function), 1) ?:
				register_ftrace_function(&hook);
	else
		error = unregister_ftrace_function(&hook);
	if (error) {
		pr_info("cannot hook %s (error %d); it needs DAX and ftrace, and no other patch\n",
			function, error);
		return error;
	}
	is_on = on;
	was_on |= on;
	return 0;
}

bool pm_hook_is_on(void)
{
	return is_on;
}

static long count_guests(void)
{
	long sum = 0;
	int cpu;

	for_each_possible_cpu(cpu)
		sum += READ_ONCE(per_cpu(guests, cpu));
	return sum;
}

/* Returns when no task is in this module's code, or on its way there. */
void pm_hook_exit(void)
{
	pm_hook_set(false);
	if (was_on) {
		/* Those that were preempted inside redirect() count themselves... */
		synchronize_rcu_tasks();
		while (count_guests())
			msleep(1);
		/* ...and those that have signed out return. */
		synchronize_rcu_tasks();
	}
	/* An empty filter frees the old one. Older kernels keep ftrace_free_filter() to themselves. */
	ftrace_set_filter(&hook, NULL, 0, 1);
}
