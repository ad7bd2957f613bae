// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * A first-come, first-served semaphore for each device. Unlike the kernel's, its
 * count can change, and it can admit a work item in a task's place. All
 * strategies share it, so the limit also holds while they are switched, and no
 * worker waits for a caller to wake.
 */

#include <linux/completion.h>

#include "internal.h"

static struct gate gates[MAX_GATES];
static unsigned int gate_count;
static DEFINE_SPINLOCK(new_gate_lock);
static atomic_t peak;

struct sleeper {
	struct ticket ticket;
	struct completion admitted;
};

static struct gate *find(const void *pgmap, int node)
{
	unsigned int at, count = pm_gate_count();

	for (at = 0; at < count; at++)
		if (gates[at].pgmap == pgmap && gates[at].node == node)
			return &gates[at];
	return count == MAX_GATES ? &gates[MAX_GATES - 1] : NULL;
}

/* Workers need CPUs, and CXL memory is a node without any. */
static int nearest_node_with_cpus(int node)
{
	int other, nearest = NUMA_NO_NODE;

	if (likely(node_state(node, N_CPU)))
		return node;
	for_each_node_state(other, N_CPU)
		if (nearest == NUMA_NO_NODE || node_distance(node, other) < node_distance(node, nearest))
			nearest = other;
	return nearest;
}

/* Each namespace has a page map of its own. Those without pages count as one device. */
struct gate *pm_gate_of(const void *dst)
{
	struct page *page = virt_addr_valid(dst) ? virt_to_page(dst) : NULL;
	int node = page ? nearest_node_with_cpus(page_to_nid(page)) : NUMA_NO_NODE;
	const struct dev_pagemap *pgmap = NULL;
	struct gate *gate;

	if (page && is_zone_device_page(page))
		pgmap = page_map_of(page);
	gate = find(pgmap, node);
	if (likely(gate))
		return gate;

	spin_lock(&new_gate_lock);
	gate = find(pgmap, node);
	if (!gate) {
		gate = &gates[gate_count];
		spin_lock_init(&gate->lock);
		INIT_LIST_HEAD(&gate->queue);
		gate->pgmap = pgmap;
		gate->node = node;
		gate->address = pgmap ? page_map_start(pgmap) : 0;
		gate->number = gate_count;
		spin_lock_init(&gate->adaptive.lock);
		pm_adaptive_reset(gate);
		smp_store_release(&gate_count, gate_count + 1);
	}
	spin_unlock(&new_gate_lock);
	return gate;
}

unsigned int pm_gate_count(void)
{
	return smp_load_acquire(&gate_count);
}

struct gate *pm_gate_at(unsigned int number)
{
	return &gates[number];
}

static unsigned int limit_of(const struct gate *gate)
{
	if (READ_ONCE(pm_strategy) == STRATEGY_ADAPTIVE)
		return pm_choice_limit(READ_ONCE(gate->choice));
	return READ_ONCE(pm_limit);
}

static void admit_waiting(struct gate *gate)
{
	while (!list_empty(&gate->queue) && gate->inside < limit_of(gate)) {
		struct ticket *ticket = list_first_entry(&gate->queue, struct ticket, link);
		int most = atomic_read(&peak);

		list_del(&ticket->link);
		gate->inside++;
		while (gate->inside > most && !atomic_try_cmpxchg(&peak, &most, gate->inside))
			;
		ticket->admit(ticket);
	}
}

void pm_gate_queue(struct gate *gate, struct ticket *ticket)
{
	spin_lock(&gate->lock);
	list_add_tail(&ticket->link, &gate->queue);
	admit_waiting(gate);
	spin_unlock(&gate->lock);
}

static void wake(struct ticket *ticket)
{
	complete(&container_of(ticket, struct sleeper, ticket)->admitted);
}

void pm_gate_enter(struct gate *gate)
{
	struct sleeper sleeper = { .ticket.admit = wake };

	init_completion(&sleeper.admitted);
	pm_gate_queue(gate, &sleeper.ticket);
	wait_for_completion(&sleeper.admitted);
}

void pm_gate_leave(struct gate *gate)
{
	spin_lock(&gate->lock);
	gate->inside--;
	admit_waiting(gate);
	spin_unlock(&gate->lock);
}

/* After the limit has changed. */
void pm_gate_reconsider(struct gate *gate)
{
	spin_lock(&gate->lock);
	admit_waiting(gate);
	spin_unlock(&gate->lock);
}

unsigned int pm_gates_peak(void)
{
	return atomic_read(&peak);
}

void pm_gates_reset_peak(void)
{
	atomic_set(&peak, 0);
}
