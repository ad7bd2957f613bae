// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* Adds up what the writers to one device report, and cuts it into epochs for the search. */

#include <linux/bitmap.h>
#include <linux/sched.h>

#include "internal.h"

/* An epoch has a report of each thread, and at least this many. */
#define MIN_REPORTS 8U
/* A thread counts for at least this long after its last report. */
#define CENSUS_NS (400 * NSEC_PER_MSEC)
/*
 * An estimate of the CPU time that it takes to put a task to sleep and to wake it. A module cannot
 * read a running task's CPU time more finely than in ticks, which are as long as epochs.
 */
#define SLEEP_COST_NS 3000

void pm_effort_add(struct effort *sum, const struct effort *other)
{
	sum->bytes += other->bytes;
	sum->timed_bytes += other->timed_bytes;
	sum->copy_ns += other->copy_ns;
	sum->sleeps += other->sleeps;
}

void pm_meter_init(struct meter *meter, u64 now_ns)
{
	*meter = (struct meter){ .epoch_start_ns = now_ns, .census_start_ns = now_ns };
}

/* Takes a report of the running task. */
void pm_meter_add(struct meter *meter, const struct effort *effort, bool is_remote)
{
	pm_effort_add(&meter->effort, effort);
	meter->reports++;
	meter->census.has_remote_threads |= is_remote;
	if (!__test_and_set_bit(current->pid % CENSUS_SLOTS, meter->counted_threads))
		meter->census.threads++;
}

/* Ends the running epoch and returns true, if it is long enough and has enough reports. */
bool pm_meter_end_epoch(struct meter *meter, u64 now_ns, struct sample *epoch, struct census *census)
{
	const struct effort *effort = &meter->effort;

	census->threads = max(meter->census.threads, meter->earlier_census.threads);
	census->has_remote_threads =
		meter->census.has_remote_threads || meter->earlier_census.has_remote_threads;
	epoch->ns = now_ns - meter->epoch_start_ns;
	if (epoch->ns < EPOCH_NS || meter->reports < max(census->threads, MIN_REPORTS))
		return false;
	if (!effort->timed_bytes)
		return false;

	epoch->bytes = effort->bytes;
	/* The copies that were not timed count as the others do. */
	epoch->cpu_ns = saturating_product(effort->copy_ns, effort->bytes) / effort->timed_bytes;
	epoch->cpu_ns += effort->sleeps * SLEEP_COST_NS;

	meter->epoch_start_ns = now_ns;
	meter->effort = (struct effort){ 0 };
	meter->reports = 0;
	if (now_ns - meter->census_start_ns >= CENSUS_NS) {
		meter->census_start_ns = now_ns;
		meter->earlier_census = meter->census;
		meter->census = (struct census){ 0 };
		bitmap_zero(meter->counted_threads, CENSUS_SLOTS);
	}
	return true;
}
