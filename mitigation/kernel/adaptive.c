// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * Chooses the way and the limit of each device from what its writers report. Whichever writer
 * ends an epoch runs the search; there is no thread or timer.
 */

#include <linux/percpu.h>
#include <linux/topology.h>

#include "internal.h"

/* A CPU reports in such amounts, so that small writes seldom share a lock. */
#define REPORT_BYTES (16 << 10)

/* For each device, what a CPU has written since it last reported. */
struct tallies {
	struct effort of_gate[MAX_GATES];
};

static struct tallies __percpu *tallies;

int pm_adaptive_init(void)
{
	tallies = alloc_percpu(struct tallies);
	return tallies ? 0 : -ENOMEM;
}

void pm_adaptive_exit(void)
{
	free_percpu(tallies);
}

/* Makes the device start anew, with direct copies. */
void pm_adaptive_reset(struct gate *gate)
{
	struct adaptive *adaptive = &gate->adaptive;

	spin_lock(&adaptive->lock);
	pm_meter_init(&adaptive->meter, pm_clock_ns(gate));
	pm_search_init(&adaptive->search);
	WRITE_ONCE(gate->choice, CHOICE_DIRECT);
	spin_unlock(&adaptive->lock);
}

/* Workers pay only for a writer on another node, and only if they get enough to copy. */
static bool suits_workers(const struct gate *gate, size_t len)
{
	bool is_remote = gate->node != NUMA_NO_NODE && gate->node != numa_node_id();

	return is_remote && len >= READ_ONCE(pm_min_size);
}

/* The choice for this write. Those that do not suit the workers copy under the same limit. */
int pm_adaptive_choose(const struct gate *gate, size_t len)
{
	int choice = READ_ONCE(gate->choice);

	if (choice_uses_workers(choice) && !suits_workers(gate, len))
		return choice - FIRST_WORKQUEUE + FIRST_SEMAPHORE;
	return choice;
}

static void report(struct gate *gate, const struct effort *effort, bool is_remote)
{
	struct adaptive *adaptive = &gate->adaptive;
	bool has_changed = false;
	struct census census;
	struct sample epoch;

	spin_lock(&adaptive->lock);
	pm_meter_add(&adaptive->meter, effort, is_remote);
	if (pm_meter_end_epoch(&adaptive->meter, pm_clock_ns(gate), &epoch, &census)) {
		struct load load = {
			.threads = census.threads,
			.max_workers = census.has_remote_threads ? nr_cpus_node(gate->node) : 0,
		};
		int choice = pm_search_next(&adaptive->search, epoch, load);

		has_changed = choice != gate->choice;
		if (has_changed)
			WRITE_ONCE(gate->choice, choice);
	}
	spin_unlock(&adaptive->lock);
	if (has_changed)
		pm_gate_reconsider(gate);
}

/* Takes note of a turn that the running task has finished. */
void pm_adaptive_learn(const struct turn *turn)
{
	struct effort *tally = &get_cpu_ptr(tallies)->of_gate[turn->gate->number];
	struct effort due = { 0 };

	pm_effort_add(tally, &turn->effort);
	if (tally->bytes >= REPORT_BYTES)
		swap(due, *tally);
	put_cpu_ptr(tallies);
	if (due.bytes)
		report(turn->gate, &due, suits_workers(turn->gate, turn->effort.bytes));
}

/* What the search holds for the best. The writers may be trying another choice just now. */
static int print_chosen_of(struct gate *gate, char *buffer, int at)
{
	char name[CHOICE_NAME_SIZE];
	unsigned int threads;
	int best;

	spin_lock(&gate->adaptive.lock);
	best = gate->adaptive.search.best;
	threads = gate->adaptive.search.load.threads;
	spin_unlock(&gate->adaptive.lock);
	pm_name_choice(best, name);
	return sysfs_emit_at(buffer, at, "%#llx node %d threads %u %s\n", gate->address, gate->node,
			     threads, name);
}

int pm_adaptive_print_chosen(char *buffer)
{
	unsigned int number;
	int len = 0;

	for (number = 0; number < pm_gate_count() && len < PAGE_SIZE - 1; number++)
		len += print_chosen_of(pm_gate_at(number), buffer, len);
	return len;
}
