// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* Copies on a CPU of the memory's node, while the caller sleeps. */

#include <linux/completion.h>
#include <linux/string.h>
#include <linux/workqueue.h>

#include "internal.h"

static struct workqueue_struct *workers;

struct errand {
	struct ticket ticket;
	struct work_struct work;
	struct completion finished;
	struct turn *turn;
	const struct batch *batch;
};

static void carry_out(struct work_struct *work)
{
	struct errand *errand = container_of(work, struct errand, work);
	const struct batch *batch = errand->batch;
	struct gate *gate = errand->turn->gate;
	size_t done, piece;

	turn_begin_copy(errand->turn);
	for (done = 0; done < batch->len; done += piece) {
		size_t at = batch->offset + done;
		void *page = page_address(batch->pages[at / PAGE_SIZE]);

		piece = batch_piece(batch, done);
		memcpy_flushcache(batch->dst + done, page + offset_in_page(at), piece);
	}
	/* The caller's fence does not reach the stores of this CPU. */
	wmb();
	turn_end_copy(errand->turn, batch->len);
	if (gate->node != NUMA_NO_NODE && gate->node != numa_node_id())
		pm_count(WAY_OFF_NODE, batch->len);
	pm_gate_leave(gate);
	complete(&errand->finished);
}

/* A finished copy starts the next one itself, without waiting for its caller to wake. */
static void start(struct ticket *ticket)
{
	struct errand *errand = container_of(ticket, struct errand, ticket);

	queue_work_node(errand->turn->gate->node, workers, &errand->work);
}

void pm_worker_copy(struct turn *turn, const struct batch *batch)
{
	struct errand errand = { .ticket.admit = start, .turn = turn, .batch = batch };

	init_completion(&errand.finished);
	INIT_WORK_ONSTACK(&errand.work, carry_out);
	pm_gate_queue(turn->gate, &errand.ticket);
	wait_for_completion(&errand.finished);
	destroy_work_on_stack(&errand.work);
}

int pm_worker_init(void)
{
	workers = alloc_workqueue(KBUILD_MODNAME, WQ_UNBOUND | WQ_SYSFS, WQ_MAX_ACTIVE);
	return workers ? 0 : -ENOMEM;
}

void pm_worker_exit(void)
{
	destroy_workqueue(workers);
}
