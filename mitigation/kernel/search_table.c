// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* What each choice has given under the present load, and which is the best. */

#include "search.h"

/* A choice competes on CPU cost if it has this share of the highest rate. */
#define ENOUGH_PERCENT 85
/* Scatter raises that share up to this, since a slow choice may only seem to be fast enough. */
#define MAX_ENOUGH_PERCENT 95
/* Costs or rates that differ by less than these are equal. */
#define SAME_COST_PERCENT 10
#define SAME_RATE_PERCENT 6
/* Each limit is at least a third above the last, so a smaller gain in rate is near the peak. */
#define GAIN_PERCENT 12
/* A choice with a smaller margin than this has been measured well enough. */
#define SURE_PERMILLE 50
/* Older samples fade, so that the table follows a load that drifts. */
#define MEMORY_NS 1000000000ULL

/* The choices that are still in the race for the best. */
struct race {
	bool is_in[CHOICES];
	u64 rate[CHOICES];
	u64 cost[CHOICES];
};

/* Whether @value exceeds @reference by at most @percent. */
static bool is_within(u64 value, u64 reference, u64 percent)
{
	return saturating_product(value, 100) <= saturating_product(reference, 100 + percent);
}

void pm_table_add(struct table *table, int choice, struct sample step)
{
	pm_sample_shrink_to(&table->of[choice], MEMORY_NS);
	pm_sample_add(&table->of[choice], step);
}

bool pm_table_is_about_as_good(const struct table *table, int choice, int other)
{
	struct sample own = table->of[choice], others = table->of[other];

	if (!table_knows(table, choice) || !table_knows(table, other))
		return false;
	return is_within(pm_sample_rate(others), pm_sample_rate(own), GAIN_PERCENT) &&
	       is_within(pm_sample_cost(own), pm_sample_cost(others), SAME_COST_PERCENT);
}

/* It stops early, since overload can be very slow. */
static int climb(const struct table *table, int foot, int best, struct load load,
		 u64 scatter_permille)
{
	u64 highest_rate_below = 0;
	int choice = foot;

	while (choice != NO_CHOICE && table_knows(table, choice)) {
		u64 rate = pm_sample_rate(table->of[choice]);
		u64 hopeful_rate = pm_sample_hopeful_rate(table->of[choice], scatter_permille);
		bool gains = !is_within(hopeful_rate, highest_rate_below, GAIN_PERCENT);
		/* Under a light load all limits do equally well, and the climb ends at none. */
		bool is_harmless =
			!choice_uses_workers(choice) && pm_table_is_about_as_good(table, choice, best);

		if (!gains && !is_harmless)
			return NO_CHOICE;
		if (rate > highest_rate_below)
			highest_rate_below = rate;
		choice = pm_choice_higher(choice, load);
	}
	return choice;
}

/* The next choice that is not measured yet and worth it, or NO_CHOICE. */
int pm_table_next_of_climb(const struct table *table, int best, struct load load,
			   u64 scatter_permille)
{
	int choice = climb(table, pm_choice_own_copy(0, load), best, load, scatter_permille);

	if (choice != NO_CHOICE)
		return choice;
	return climb(table, pm_choice_workers(0, load), best, load, scatter_permille);
}

static u64 highest_rate(const struct race *race)
{
	u64 highest = 0;
	int choice;

	for (choice = 0; choice < CHOICES; choice++)
		if (race->is_in[choice] && race->rate[choice] > highest)
			highest = race->rate[choice];
	return highest;
}

static u64 lowest_cost(const struct race *race)
{
	u64 lowest = ~0ULL;
	int choice;

	for (choice = 0; choice < CHOICES; choice++)
		if (race->is_in[choice] && race->cost[choice] < lowest)
			lowest = race->cost[choice];
	return lowest;
}

/* Leaves the cheapest of the choices that are fast enough, and of equally cheap ones the fastest. */
static void run_race(struct race *race, u64 scatter_permille)
{
	u64 enough_percent = ENOUGH_PERCENT + scatter_permille / 50;
	u64 rate, cost;
	int choice;

	if (enough_percent > MAX_ENOUGH_PERCENT)
		enough_percent = MAX_ENOUGH_PERCENT;
	rate = highest_rate(race);
	for (choice = 0; choice < CHOICES; choice++)
		race->is_in[choice] &= 100 * race->rate[choice] >= enough_percent * rate;
	cost = lowest_cost(race);
	for (choice = 0; choice < CHOICES; choice++)
		race->is_in[choice] &= is_within(race->cost[choice], cost, SAME_COST_PERCENT);
	rate = highest_rate(race);
	for (choice = 0; choice < CHOICES; choice++)
		race->is_in[choice] &= is_within(rate, race->rate[choice], SAME_RATE_PERCENT);
}

/* The best choice if @supposed had @supposed_rate, and not the rate that it has had. */
static int best_supposing(const struct table *table, int holder, u64 scatter_permille,
			  int supposed, u64 supposed_rate)
{
	struct race race;
	int choice;

	for (choice = 0; choice < CHOICES; choice++) {
		race.is_in[choice] = table_knows(table, choice);
		race.rate[choice] = choice == supposed ? supposed_rate : pm_sample_rate(table->of[choice]);
		race.cost[choice] = pm_sample_cost(table->of[choice]);
	}
	run_race(&race, scatter_permille);

	/* A change of choice has its own cost, so the holder gives way only to direct copies. */
	if (race.is_in[holder] && !race.is_in[CHOICE_DIRECT])
		return holder;
	for (choice = 0; choice < CHOICES; choice++)
		if (race.is_in[choice])
			return choice;
	return holder;
}

int pm_table_best(const struct table *table, int holder, u64 scatter_permille)
{
	return best_supposing(table, holder, scatter_permille, NO_CHOICE, 0);
}

/* A choice that would be the best if it has merely been unlucky. Of several, the least measured. */
int pm_table_in_doubt(const struct table *table, int best, u64 scatter_permille)
{
	u64 least_ns = table->of[best].ns;
	int choice, found = NO_CHOICE;

	for (choice = 0; choice < CHOICES; choice++) {
		struct sample sample = table->of[choice];
		u64 hopeful_rate;

		if (!table_knows(table, choice) || sample.ns >= least_ns)
			continue;
		if (pm_sample_margin_permille(sample, scatter_permille) < SURE_PERMILLE)
			continue;
		hopeful_rate = pm_sample_hopeful_rate(sample, scatter_permille);
		if (best_supposing(table, best, scatter_permille, choice, hopeful_rate) == choice) {
			found = choice;
			least_ns = sample.ns;
		}
	}
	return found;
}

int pm_table_fastest_of_other_way(const struct table *table, int best)
{
	int choice, fastest = NO_CHOICE;

	for (choice = 0; choice < CHOICES; choice++) {
		if (!table_knows(table, choice) || choice_uses_workers(choice) == choice_uses_workers(best))
			continue;
		if (fastest == NO_CHOICE ||
		    pm_sample_rate(table->of[choice]) >= pm_sample_rate(table->of[fastest]))
			fastest = choice;
	}
	return fastest;
}
