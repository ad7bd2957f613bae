/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
#ifndef PM_INTERNAL_H
#define PM_INTERNAL_H

#include <linux/list.h>
#include <linux/mm.h>
#include <linux/spinlock.h>

#include "compat.h"
#include "search.h"

#define MAX_LIMIT 1024
/* Devices beyond these share the last gate. */
#define MAX_GATES 64
/* How much of a user buffer is pinned at once. */
#define BATCH_PAGES 32

enum strategy {
	STRATEGY_NONE,
	STRATEGY_SEMAPHORE,
	STRATEGY_WORKQUEUE,
	STRATEGY_DMA,
	STRATEGY_ADAPTIVE,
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

static inline enum way way_of_choice(int choice)
{
	if (choice == CHOICE_DIRECT)
		return WAY_DIRECT;
	return choice_uses_workers(choice) ? WAY_WORKQUEUE : WAY_SEMAPHORE;
}

#define CHOICE_NAME_SIZE 24

void pm_count(enum way way, size_t bytes);
int pm_print_counters(char *buffer);
void pm_count_choice(int choice, size_t bytes);
void pm_name_choice(int choice, char name[CHOICE_NAME_SIZE]);
int pm_print_choice_counters(char *buffer);

/* meter.c: what some copies have cost */
struct effort {
	u64 bytes;
	/* Those of the bytes whose copy was timed, and the CPU time of that. */
	u64 timed_bytes;
	u64 copy_ns;
	/* How often a writer or a worker had to be woken. */
	u64 sleeps;
};

/* Threads whose numbers differ by a multiple of this count as one. */
#define CENSUS_SLOTS 1024

struct census {
	unsigned int threads;
	bool has_remote_threads;
};

struct meter {
	u64 epoch_start_ns;
	struct effort effort;
	unsigned int reports;
	u64 census_start_ns;
	struct census census, earlier_census;
	DECLARE_BITMAP(counted_threads, CENSUS_SLOTS);
};

void pm_effort_add(struct effort *sum, const struct effort *other);
void pm_meter_init(struct meter *meter, u64 now_ns);
void pm_meter_add(struct meter *meter, const struct effort *effort, bool is_remote);
bool pm_meter_end_epoch(struct meter *meter, u64 now_ns, struct sample *epoch, struct census *census);

/* gate.c: one for each device, which limits the copies that run at once */
struct gate {
	/* These two name the device. Every write reads them, so no lock shares their cache line. */
	const void *pgmap;
	int node;
	/* The physical address of the namespace, or 0 for memory without a page map. */
	u64 address;
	unsigned int number;
	/* What `adaptive` has the writers use now. It changes under the lock of `adaptive`. */
	int choice;

	spinlock_t lock ____cacheline_aligned;
	struct list_head queue;
	unsigned int inside;

	struct adaptive {
		spinlock_t lock;
		struct meter meter;
		struct search search;
	} adaptive ____cacheline_aligned;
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
void pm_gate_reconsider(struct gate *gate);
unsigned int pm_gate_count(void);
struct gate *pm_gate_at(unsigned int number);
unsigned int pm_gates_peak(void);
void pm_gates_reset_peak(void);

/* clock.c */
struct stopwatch {
	u64 start_ns;
	unsigned long switches;
};

u64 pm_clock_ns(const struct gate *gate);
void pm_stopwatch_start(struct stopwatch *watch, const struct gate *gate);
u64 pm_stopwatch_stop(struct stopwatch *watch, const struct gate *gate, size_t bytes);

/* copy.c: a part of a write that goes one way, and passes the gate at most once */
struct turn {
	struct gate *gate;
	/* It becomes WAY_FALLBACK if the planned way fails. */
	enum way way;
	/* Only `adaptive` pays for reading the clock. */
	bool is_timed;
	struct stopwatch watch;
	struct effort effort;
};

/* These two go around the stores to PM, on the CPU that makes them. */
static inline void turn_begin_copy(struct turn *turn)
{
	if (turn->is_timed)
		pm_stopwatch_start(&turn->watch, turn->gate);
}

static inline void turn_end_copy(struct turn *turn, size_t bytes)
{
	if (!turn->is_timed)
		return;
	turn->effort.copy_ns = pm_stopwatch_stop(&turn->watch, turn->gate, bytes);
	turn->effort.timed_bytes = turn->effort.copy_ns ? bytes : 0;
}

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

/* adaptive.c */
int pm_adaptive_init(void);
void pm_adaptive_exit(void);
void pm_adaptive_reset(struct gate *gate);
int pm_adaptive_choose(const struct gate *gate, size_t len);
void pm_adaptive_learn(const struct turn *turn);
int pm_adaptive_print_chosen(char *buffer);

/* worker.c */
int pm_worker_init(void);
void pm_worker_exit(void);
void pm_worker_copy(struct turn *turn, const struct batch *batch);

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
