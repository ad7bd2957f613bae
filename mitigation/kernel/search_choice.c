// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* What there is to choose from. */

#include "search.h"

static const unsigned int limits[RUNGS] = { 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64 };

static int rung_of(int choice)
{
	return choice - (choice_uses_workers(choice) ? FIRST_WORKQUEUE : FIRST_SEMAPHORE);
}

/* CHOICE_DIRECT has the highest limit that there is. */
unsigned int pm_choice_limit(int choice)
{
	return choice == CHOICE_DIRECT ? ~0U : limits[rung_of(choice)];
}

/* A limit that lets all threads in is no limit. */
int pm_choice_own_copy(int rung, struct load load)
{
	if (rung >= RUNGS || limits[rung] >= load.threads)
		return CHOICE_DIRECT;
	return FIRST_SEMAPHORE + rung;
}

/* NO_CHOICE if there cannot be that many workers, or if some would have nothing to do. */
int pm_choice_workers(int rung, struct load load)
{
	if (rung >= RUNGS || limits[rung] > load.max_workers || limits[rung] > load.threads)
		return NO_CHOICE;
	return FIRST_WORKQUEUE + rung;
}

int pm_choice_higher(int choice, struct load load)
{
	if (choice == CHOICE_DIRECT)
		return NO_CHOICE;
	if (choice_uses_workers(choice))
		return pm_choice_workers(rung_of(choice) + 1, load);
	return pm_choice_own_copy(rung_of(choice) + 1, load);
}

int pm_choice_lower(int choice, struct load load)
{
	int rung;

	if (choice != CHOICE_DIRECT)
		return rung_of(choice) > 0 ? choice - 1 : NO_CHOICE;
	for (rung = RUNGS - 1; rung >= 0; rung--)
		if (limits[rung] < load.threads)
			return FIRST_SEMAPHORE + rung;
	return NO_CHOICE;
}
