// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* Gathers epochs into steps that are long enough to judge a choice by. */

#include "search.h"

#define MIN_STEP_NS (2 * EPOCH_NS)
/* With more scatter than this, steps grow in proportion. */
#define CALM_PERMILLE 120
/* An epoch that is longer by this much than four of the one before has had a pause of the writers. */
#define PAUSE_NS 25000000

u64 pm_steps_length_ns(const struct steps *steps)
{
	if (steps->scatter_permille < CALM_PERMILLE)
		return MIN_STEP_NS;
	return MIN_STEP_NS * steps->scatter_permille / CALM_PERMILLE;
}

static void begin_step(struct steps *steps)
{
	steps->step = (struct sample){ 0 };
	steps->epochs_in_step = 0;
}

/* After a change, writers need time to wake, or to finish in the old way. */
void pm_steps_settle(struct steps *steps)
{
	steps->settling_ns = pm_steps_length_ns(steps) / 2;
	steps->has_last_epoch = false;
	begin_step(steps);
}

/*
 * Returns whether this epoch completes a step, which is then in @completed. A step with under half
 * of @rate_to_beat ends early.
 */
bool pm_steps_add(struct steps *steps, struct sample epoch, u64 rate_to_beat,
		  struct sample *completed)
{
	bool has_pause = epoch.ns > PAUSE_NS + 4 * steps->last_epoch_ns;
	u64 needed_ns;

	steps->last_epoch_ns = epoch.ns;
	if (steps->settling_ns > 0 || has_pause) {
		steps->settling_ns = steps->settling_ns > epoch.ns ? steps->settling_ns - epoch.ns : 0;
		return false;
	}
	if (steps->has_last_epoch) {
		u64 distance = pm_sample_distance_permille(epoch, steps->last_epoch);

		steps->scatter_permille = (7 * steps->scatter_permille + distance) / 8;
	}
	steps->last_epoch = epoch;
	steps->has_last_epoch = true;

	pm_sample_add(&steps->step, epoch);
	steps->epochs_in_step++;
	needed_ns = pm_steps_length_ns(steps);
	if (2 * pm_sample_rate(steps->step) < rate_to_beat)
		needed_ns /= 3;
	if (steps->epochs_in_step < 2 || steps->step.ns < needed_ns)
		return false;
	*completed = steps->step;
	begin_step(steps);
	return true;
}
