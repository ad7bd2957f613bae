/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef PM_INTERNAL_H
#define PM_INTERNAL_H

#include <linux/list.h>
#include <linux/mm.h>
#include <linux/spinlock.h>

#include "compat.h"

#define MAX_LIMIT 1024
/* How much of a user buffer is pinned at once. */
#define BATCH_PAGES 32

enum strategy {
	STRATEGY_NONE,
	STRATEGY_SEMAPHORE,
	STRATEGY_WORKQUEUE,
	STRATEGY_DMA,
};

/* main.c */
extern unsigned int pm_strategy, pm_limit, pm_min_size;
extern bool pm_dma_flush;

/* counters.c: bytes, by the way that they went */
enum way {
	WAY_DIRECT,
	WAY_SEMAPHORE,
	WAY_WORKQUEUE,
	WAY_DMA,
	/* Meant for a worker or for DMA, but copied by the caller. */
	WAY_FALLBACK,
	/* The part of WAY_WORKQUEUE that ran on another node than the memory's. */
	WAY_OFF_NODE,
	WAYS,
};

void pm_count(enum way way, size_t bytes);
int pm_print_counters(char *buffer);

/* gate.c: at most pm_limit copies at once to each device */
struct gate {
	spinlock_t lock;
	struct list_head queue;
	unsigned int inside;
	/* These two name the device. */
	const void *pgmap;
	int node;
};

struct ticket {
	struct list_head link;
	/* Called under the gate's lock. The ticket may be gone once it returns. */
	void (*admit)(struct ticket *ticket);
};

struct gate *pm_gate_of(const void *dst);
void pm_gate_queue(struct gate *gate, struct ticket *ticket);
void pm_gate_enter(struct gate *gate);
void pm_gate_leave(struct gate *gate);
void pm_gates_reconsider(void);
unsigned int pm_gates_peak(void);
void pm_gates_reset_peak(void);

/* copy.c */
struct batch {
	void *dst;
	size_t len;
	/* Of the source in its first page. */
	unsigned int offset;
	unsigned int count;
	struct page *pages[BATCH_PAGES];
};

size_t pm_copy_from_user(void *dst, const void __user *src, size_t len);

/* How much of the batch lies in the source page that holds byte @done. */
static inline size_t batch_piece(const struct batch *batch, size_t done)
{
	return min_t(size_t, batch->len - done, PAGE_SIZE - offset_in_page(batch->offset + done));
}

/* worker.c */
int pm_worker_init(void);
void pm_worker_exit(void);
void pm_worker_copy(struct gate *gate, const struct batch *batch);

/* dma.c */
unsigned int pm_dma_find_channels(void);
int pm_dma_print_channels(char *buffer);
bool pm_dma_copy(struct gate *gate, const struct batch *batch);
void pm_dma_exit(void);

/* hook.c */
int pm_hook_set(bool on);
bool pm_hook_is_on(void);
void pm_hook_exit(void);

#endif
