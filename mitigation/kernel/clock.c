// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * All that `adaptive` knows of time. The tests link test/overload.c in place of this file, and so
 * give it a device that can be overloaded.
 */

#include <linux/sched.h>
#include <linux/sched/clock.h>
#include <linux/timekeeping.h>

#include "internal.h"

static unsigned long context_switches(void)
{
	return current->nvcsw + current->nivcsw;
}

u64 pm_clock_ns(const struct gate *gate)
{
	return ktime_get_ns();
}

void pm_stopwatch_start(struct stopwatch *watch, const struct gate *gate)
{
	watch->switches = context_switches();
	watch->start_ns = local_clock();
}

/* Returns the CPU time of the copy, or 0 if it has not had its CPU throughout. */
u64 pm_stopwatch_stop(struct stopwatch *watch, const struct gate *gate, size_t bytes)
{
	u64 ns = local_clock() - watch->start_ns;

	return context_switches() == watch->switches ? ns : 0;
}
