// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* How many bytes went which way since the module was loaded. */

#include <linux/percpu.h>
#include <linux/sysfs.h>

#include "internal.h"

static const char *const names[WAYS] = {
	[WAY_DIRECT] = "direct",
	[WAY_SEMAPHORE] = "semaphore",
	[WAY_WORKQUEUE] = "workqueue",
	[WAY_DMA] = "dma",
	[WAY_FALLBACK] = "fallback",
	[WAY_OFF_NODE] = "off_node",
};

static DEFINE_PER_CPU(u64[WAYS], totals);
/* The bytes that `adaptive` has copied. They are in `totals` too. */
static DEFINE_PER_CPU(u64[CHOICES], choice_totals);

void pm_count(enum way way, size_t bytes)
{
	this_cpu_add(totals[way], bytes);
}

int pm_print_counters(char *buffer)
{
	int way, cpu, len = 0;

	for (way = 0; way < WAYS; way++) {
		u64 sum = 0;

		for_each_possible_cpu(cpu)
			sum += READ_ONCE(per_cpu(totals[way], cpu));
		len += sysfs_emit_at(buffer, len, "%s %llu\n", names[way], sum);
	}
	return len;
}

void pm_count_choice(int choice, size_t bytes)
{
	this_cpu_add(choice_totals[choice], bytes);
}

/* `direct`, or the way and the limit, as in `semaphore-3`. */
void pm_name_choice(int choice, char name[CHOICE_NAME_SIZE])
{
	const char *way = names[way_of_choice(choice)];

	if (choice == CHOICE_DIRECT)
		scnprintf(name, CHOICE_NAME_SIZE, "%s", way);
	else
		scnprintf(name, CHOICE_NAME_SIZE, "%s-%u", way, pm_choice_limit(choice));
}

int pm_print_choice_counters(char *buffer)
{
	char name[CHOICE_NAME_SIZE];
	int choice, cpu, len = 0;

	for (choice = 0; choice < CHOICES; choice++) {
		u64 sum = 0;

		for_each_possible_cpu(cpu)
			sum += READ_ONCE(per_cpu(choice_totals[choice], cpu));
		pm_name_choice(choice, name);
		len += sysfs_emit_at(buffer, len, "%s %llu\n", name, sum);
	}
	return len;
}
