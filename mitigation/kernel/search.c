// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * A new load gets a climb up the limits of each way. Then the best choice holds, and those next to
 * it are tried again at growing intervals.
 */

#include "search.h"

/* Trying other choices has its cost, so one that stands the test holds for ever more steps. */
#define MIN_HOLD_STEPS 4
#define MAX_HOLD_STEPS 256
/* A step is odd if its rate is this far from what is known of its choice. */
#define ODD_PERMILLE 250
/* After so many odd steps in a row, the load is another one. Fewer may be the scheduler's doing. */
#define ODD_STEPS 3
#define RIVALS 3

void pm_search_init(struct search *search)
{
	*search = (struct search){
		.load = { .threads = 1 },
		.in_use = CHOICE_DIRECT,
		.best = CHOICE_DIRECT,
		.hold_steps = MIN_HOLD_STEPS,
	};
}

/* Among busy neighbours a count misses some threads, so a small fall is no change. */
static bool load_differs(struct load load, struct load earlier)
{
	bool has_grown = 2 * load.threads >= 3 * earlier.threads;
	bool has_shrunk = 2 * load.threads <= earlier.threads;

	return has_grown || has_shrunk || load.max_workers != earlier.max_workers;
}

/* It is 0 while the best choice itself is in use. */
static u64 rate_to_beat(const struct search *search)
{
	if (search->in_use == search->best || !table_knows(&search->table, search->best))
		return 0;
	return pm_sample_rate(search->table.of[search->best]);
}

static void restart_hold(struct search *search)
{
	search->hold_steps = MIN_HOLD_STEPS;
	search->steps_held = 0;
	search->next_rival = 0;
}

static void forget(struct search *search, struct load load)
{
	search->table = (struct table){ 0 };
	search->load = load;
	search->odd_steps = 0;
	pm_steps_settle(&search->steps);
	restart_hold(search);
}

static bool is_odd(const struct search *search, struct sample step, struct sample known)
{
	u64 scatter = search->steps.scatter_permille;
	u64 margin = pm_sample_margin_permille(step, scatter) + pm_sample_margin_permille(known, scatter);

	return pm_sample_distance_permille(step, known) > ODD_PERMILLE + margin;
}

static void learn(struct search *search, struct sample step)
{
	struct sample known = search->table.of[search->in_use];
	bool is_surprise = table_knows(&search->table, search->in_use) && is_odd(search, step, known);

	if (is_surprise && search->in_use == search->best) {
		search->odd_steps++;
		if (search->odd_steps == ODD_STEPS)
			forget(search, search->load);
		return;
	}
	/* A disturbance only slows a step down, so the table is wrong. */
	if (is_surprise && pm_sample_rate(step) > pm_sample_rate(known))
		forget(search, search->load);
	search->odd_steps = 0;
	pm_table_add(&search->table, search->in_use, step);
}

/* What is known of the rivals gets stale, since the load may drift. */
static int due_rival(struct search *search)
{
	const int rivals[RIVALS] = {
		pm_choice_lower(search->best, search->load),
		pm_table_fastest_of_other_way(&search->table, search->best),
		pm_choice_higher(search->best, search->load),
	};
	int rival = rivals[search->next_rival];

	search->steps_held++;
	if (search->steps_held <= search->hold_steps)
		return NO_CHOICE;
	search->steps_held = 0;
	search->next_rival++;
	if (search->next_rival == RIVALS) {
		search->next_rival = 0;
		search->hold_steps *= 4;
		if (search->hold_steps > MAX_HOLD_STEPS)
			search->hold_steps = MAX_HOLD_STEPS;
	}
	if (rival != NO_CHOICE)
		pm_sample_shrink_to(&search->table.of[rival], pm_steps_length_ns(&search->steps));
	return rival;
}

static int decide(struct search *search)
{
	u64 scatter = search->steps.scatter_permille;
	int best = pm_table_best(&search->table, search->best, scatter);
	int choice;

	/* A change among equals says nothing new about the rivals. */
	if (best != search->best && !pm_table_is_about_as_good(&search->table, search->best, best))
		restart_hold(search);
	search->best = best;
	choice = pm_table_next_of_climb(&search->table, best, search->load, scatter);
	if (choice != NO_CHOICE)
		return choice;
	if (search->odd_steps > 0)
		return search->in_use;
	choice = pm_table_in_doubt(&search->table, best, scatter);
	if (choice == NO_CHOICE)
		choice = due_rival(search);
	return choice == NO_CHOICE ? best : choice;
}

/* Takes what the last choice gave in one epoch, and returns the choice for the next. */
int pm_search_next(struct search *search, struct sample epoch, struct load load)
{
	struct sample step;
	int choice;

	if (load_differs(load, search->load)) {
		forget(search, load);
	} else if (pm_steps_add(&search->steps, epoch, rate_to_beat(search), &step)) {
		if (load.threads > search->load.threads)
			search->load.threads = load.threads;
		learn(search, step);
	} else {
		return search->in_use;
	}
	choice = decide(search);
	if (choice != search->in_use) {
		search->in_use = choice;
		search->odd_steps = 0;
		pm_steps_settle(&search->steps);
	}
	return choice;
}
