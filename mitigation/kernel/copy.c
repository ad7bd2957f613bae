// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* Sends each copy its way. */

#include <linux/export.h>
#include <linux/libnvdimm.h>
#include <linux/sched/signal.h>
#include <linux/string.h>
#include <linux/uaccess.h>
#include <linux/uio.h>

#include "internal.h"
#include "pm_mitigation.h"

/* A longer write queues again, so that it cannot keep others waiting for long. */
#define MAX_TURN (BATCH_PAGES * PAGE_SIZE)

/*
 * The kernel's routine stores past the cache, and writes back the unaligned
 * head and tail, for which there are no such stores. Unlike the function behind
 * it, it has had one name in all versions.
 */
static size_t copy_on_cpu(void *dst, const void __user *src, size_t len)
{
	struct iovec segment = { .iov_base = (void __user *)src, .iov_len = len };
	struct iov_iter iter;
	size_t copied;

	iov_iter_init(&iter, WRITE, &segment, 1, len);
	copied = _copy_from_iter_flushcache(dst, len, &iter);
	/* Next to a fault, it goes on with cached stores. */
	if (unlikely(copied && copied < len))
		arch_wb_cache_pmem(dst, copied);
	return copied;
}

/* Brings the source's pages into memory. Returns how many of its bytes can be read. */
static size_t fault_in(const char __user *src, size_t len)
{
	size_t readable = 0;
	char byte __maybe_unused;

	while (readable < len && !get_user(byte, src + readable))
		readable += PAGE_SIZE - offset_in_page(src + readable);
	return min(readable, len);
}

static size_t copy_directly(struct turn *turn, void *dst, const void __user *src, size_t len)
{
	size_t copied;

	turn_begin_copy(turn);
	copied = copy_on_cpu(dst, src, len);
	turn_end_copy(turn, copied);
	return copied;
}

/* A fault may wait for a disk or for a process, so none is served inside the gate. */
static size_t copy_in_gate(struct turn *turn, void *dst, const void __user *src, size_t len)
{
	size_t copied;

	do {
		pm_gate_enter(turn->gate);
		turn_begin_copy(turn);
		pagefault_disable();
		copied = copy_on_cpu(dst, src, len);
		pagefault_enable();
		/* The stores have drained before the next writer begins. */
		wmb();
		turn_end_copy(turn, copied);
		pm_gate_leave(turn->gate);
		/* The copy reads ahead, so it must not even come near what stays unreadable. */
		if (!copied)
			len = fault_in(src, len);
	} while (!copied && len && !fatal_signal_pending(current));
	return copied;
}

static size_t fall_back(struct turn *turn, void *dst, const void __user *src, size_t len)
{
	turn->way = WAY_FALLBACK;
	return copy_in_gate(turn, dst, src, len);
}

/* Another CPU or a DMA engine does not see our address space, so it gets pages. */
static size_t copy_elsewhere(struct turn *turn, void *dst, const void __user *src, size_t len)
{
	struct batch batch = { .dst = dst, .offset = offset_in_page(src) };
	size_t wanted = min_t(size_t, DIV_ROUND_UP(batch.offset + len, PAGE_SIZE), BATCH_PAGES);
	int pinned = pin_user_pages_fast((unsigned long)src & PAGE_MASK, wanted, 0, batch.pages);
	bool is_done = true;

	/* Some memory can be read but not pinned. */
	if (pinned <= 0)
		return fall_back(turn, dst, src, len);
	batch.count = pinned;
	batch.len = min_t(size_t, len, pinned * PAGE_SIZE - batch.offset);
	if (turn->way == WAY_WORKQUEUE)
		pm_worker_copy(turn, &batch);
	else
		is_done = pm_dma_copy(turn->gate, &batch);
	unpin_user_pages(batch.pages, batch.count);
	return is_done ? batch.len : fall_back(turn, dst, src, batch.len);
}

/* Copies the first part of a write by the turn's way, and counts it. Returns its length. */
static size_t take_turn(struct turn *turn, void *dst, const void __user *src, size_t len)
{
	size_t copied;

	len = min(len, MAX_TURN);
	if (turn->way == WAY_DIRECT)
		copied = copy_directly(turn, dst, src, len);
	else if (turn->way == WAY_SEMAPHORE)
		copied = copy_in_gate(turn, dst, src, len);
	else
		copied = copy_elsewhere(turn, dst, src, len);
	pm_count(turn->way, copied);
	return copied;
}

static size_t take_adaptive_turn(struct gate *gate, void *dst, const void __user *src, size_t len)
{
	int choice = pm_adaptive_choose(gate, len);
	struct turn turn = { .gate = gate, .way = way_of_choice(choice), .is_timed = true };
	unsigned long earlier_sleeps = current->nvcsw;
	size_t copied = take_turn(&turn, dst, src, len);

	if (turn.way != WAY_FALLBACK)
		pm_count_choice(choice, copied);
	turn.effort.bytes = copied;
	turn.effort.sleeps = current->nvcsw - earlier_sleeps;
	/* The worker has been woken too. */
	if (turn.way == WAY_WORKQUEUE)
		turn.effort.sleeps++;
	pm_adaptive_learn(&turn);
	return copied;
}

static size_t take_fixed_turn(struct gate *gate, enum strategy strategy, void *dst,
			      const void __user *src, size_t len)
{
	struct turn turn = { .gate = gate, .way = WAY_SEMAPHORE };

	if (strategy == STRATEGY_WORKQUEUE)
		turn.way = WAY_WORKQUEUE;
	else if (strategy == STRATEGY_DMA)
		turn.way = WAY_DMA;
	return take_turn(&turn, dst, src, len);
}

/* Returns how much it copied before the first byte that cannot be read. */
size_t pm_copy_from_user(void *dst, const void __user *src, size_t len)
{
	enum strategy strategy = smp_load_acquire(&pm_strategy);
	bool is_offloaded = strategy == STRATEGY_WORKQUEUE || strategy == STRATEGY_DMA;
	bool may_sleep = !faulthandler_disabled() && !irqs_disabled() && !rcu_preempt_depth();
	size_t done = 0, step;
	struct gate *gate;

	if (!len || !access_ok(src, len))
		return 0;
	if (strategy == STRATEGY_NONE || !may_sleep || (is_offloaded && len < READ_ONCE(pm_min_size))) {
		done = copy_on_cpu(dst, src, len);
		pm_count(WAY_DIRECT, done);
		return done;
	}
	gate = pm_gate_of(dst);
	do {
		if (strategy == STRATEGY_ADAPTIVE)
			step = take_adaptive_turn(gate, dst + done, src + done, len - done);
		else
			step = take_fixed_turn(gate, strategy, dst + done, src + done, len - done);
		done += step;
	} while (step && done < len);
	return done;
}

static bool is_kernel_address(const void __user *src)
{
	return (unsigned long)src >= TASK_SIZE_MAX;
}

bool pm_mitigates_copy(const void *dst, const void __user *src)
{
	if (READ_ONCE(pm_strategy) == STRATEGY_NONE || is_kernel_address(src))
		return false;
	return virt_addr_valid(dst) && is_zone_device_page(virt_to_page(dst));
}
EXPORT_SYMBOL_GPL(pm_mitigates_copy);

int ep_write_pmem(void *dst, const void *src, size_t len)
{
	const void __user *user_src = (const void __force __user *)src;
	size_t left;

	/* A kernel source is metadata, as a rule: small, and often written under a spinlock. */
	if (is_kernel_address(user_src)) {
		memcpy_flushcache(dst, src, len);
		pm_count(WAY_DIRECT, len);
		return 0;
	}
	left = len - pm_copy_from_user(dst, user_src, len);
	return min_t(size_t, left, INT_MAX);
}
EXPORT_SYMBOL_GPL(ep_write_pmem);
