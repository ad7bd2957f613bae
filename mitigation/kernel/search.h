/* SPDX-License-Identifier: GPL-2.0-only OR MIT */
/*
 * The search of `adaptive`: which way and limit cost the least CPU time and keep the bandwidth.
 *
 * search*.c are the library's mitigation/src/adaptive/search in C. A test there compiles them in
 * user space and fails if the two ever decide differently, so they use nothing of the kernel.
 */
#ifndef PM_SEARCH_H
#define PM_SEARCH_H

#ifdef __KERNEL__
#include <linux/types.h>
#else
#include <stdbool.h>
#include <stdint.h>
typedef uint64_t u64;
#endif

/* The least length of an epoch. */
#define EPOCH_NS 3000000ULL

/* What is known of the writers without measuring them. */
struct load {
	/* How many threads have written lately. */
	unsigned int threads;
	/* The most workers that there can be. It is 0 if no writer is remote. */
	unsigned int max_workers;
};

/* What the writers did in some span of time. */
struct sample {
	u64 ns;
	u64 bytes;
	/* Of the writers and the workers. */
	u64 cpu_ns;
};

/*
 * search_choice.c: two ladders of limits. On one, threads copy for themselves, and its top is to
 * have no limit. On the other, workers copy. A choice is a number, and the simpler ones come first.
 */
#define RUNGS 12

enum {
	NO_CHOICE = -1,
	CHOICE_DIRECT,
	FIRST_SEMAPHORE,
	FIRST_WORKQUEUE = FIRST_SEMAPHORE + RUNGS,
	CHOICES = FIRST_WORKQUEUE + RUNGS,
};

static inline bool choice_uses_workers(int choice)
{
	return choice >= FIRST_WORKQUEUE;
}

unsigned int pm_choice_limit(int choice);
int pm_choice_own_copy(int rung, struct load load);
int pm_choice_workers(int rung, struct load load);
int pm_choice_higher(int choice, struct load load);
int pm_choice_lower(int choice, struct load load);

/* search_sample.c */
static inline u64 saturating_product(u64 one, u64 other)
{
	u64 product;

	return __builtin_mul_overflow(one, other, &product) ? ~0ULL : product;
}

void pm_sample_add(struct sample *sum, struct sample other);
void pm_sample_shrink_to(struct sample *sample, u64 max_ns);
u64 pm_sample_rate(struct sample sample);
u64 pm_sample_cost(struct sample sample);
u64 pm_sample_distance_permille(struct sample one, struct sample other);
u64 pm_sample_margin_permille(struct sample sample, u64 scatter_permille);
u64 pm_sample_hopeful_rate(struct sample sample, u64 scatter_permille);

/* search_steps.c: gathers epochs into steps that are long enough to judge a choice by */
struct steps {
	/* How much the rate differs from one epoch to the next, under one choice. */
	u64 scatter_permille;
	/* Epochs are dropped for this long yet. */
	u64 settling_ns;
	struct sample step;
	unsigned int epochs_in_step;
	/* Under the same choice. */
	bool has_last_epoch;
	struct sample last_epoch;
	/* Under any choice, even if it was dropped. */
	u64 last_epoch_ns;
};

u64 pm_steps_length_ns(const struct steps *steps);
void pm_steps_settle(struct steps *steps);
bool pm_steps_add(struct steps *steps, struct sample epoch, u64 rate_to_beat,
		  struct sample *completed);

/* search_table.c: what each choice has given under the present load */
struct table {
	struct sample of[CHOICES];
};

static inline bool table_knows(const struct table *table, int choice)
{
	return table->of[choice].ns > 0;
}

void pm_table_add(struct table *table, int choice, struct sample step);
bool pm_table_is_about_as_good(const struct table *table, int choice, int other);
int pm_table_next_of_climb(const struct table *table, int best, struct load load,
			   u64 scatter_permille);
int pm_table_best(const struct table *table, int holder, u64 scatter_permille);
int pm_table_in_doubt(const struct table *table, int best, u64 scatter_permille);
int pm_table_fastest_of_other_way(const struct table *table, int best);

/* search.c */
struct search {
	struct steps steps;
	struct table table;
	/* The load that the table was measured under. */
	struct load load;
	/* What the writers use now, which may be on trial. */
	int in_use;
	int best;
	unsigned int odd_steps;
	unsigned int hold_steps;
	unsigned int steps_held;
	/* Which of the best choice's rivals is tried next. */
	unsigned int next_rival;
};

void pm_search_init(struct search *search);
int pm_search_next(struct search *search, struct sample epoch, struct load load);

#endif
