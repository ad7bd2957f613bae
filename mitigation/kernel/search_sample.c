// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* The rate and the cost of a sample, and how far they can be trusted. */

#include "search.h"

#define NS_PER_S 1000000000ULL

static u64 at_least_one(u64 number)
{
	return number ? number : 1;
}

/* Rounded down. */
static u64 square_root(u64 number)
{
	u64 root = 0, bit;

	for (bit = 1ULL << 31; bit; bit /= 2)
		if ((root + bit) * (root + bit) <= number)
			root += bit;
	return root;
}

void pm_sample_add(struct sample *sum, struct sample other)
{
	sum->ns += other.ns;
	sum->bytes += other.bytes;
	sum->cpu_ns += other.cpu_ns;
}

/* Keeps the rate and the cost, but lets later samples count for more. */
void pm_sample_shrink_to(struct sample *sample, u64 max_ns)
{
	while (sample->ns > max_ns) {
		sample->ns /= 2;
		sample->bytes /= 2;
		sample->cpu_ns /= 2;
	}
}

/* In KiB/s, and at least 1. */
u64 pm_sample_rate(struct sample sample)
{
	return at_least_one(saturating_product(sample.bytes, NS_PER_S / 1024) / at_least_one(sample.ns));
}

/* In nanoseconds of CPU time for each MiB. */
u64 pm_sample_cost(struct sample sample)
{
	return saturating_product(sample.cpu_ns, 1 << 20) / at_least_one(sample.bytes);
}

/* The difference of the two rates, over their mean. */
u64 pm_sample_distance_permille(struct sample one, struct sample other)
{
	u64 rate = pm_sample_rate(one);
	u64 other_rate = pm_sample_rate(other);
	u64 difference = rate > other_rate ? rate - other_rate : other_rate - rate;

	return 2000 * difference / (rate + other_rate);
}

/* By how much the true rate may well differ from that of the sample. */
u64 pm_sample_margin_permille(struct sample sample, u64 scatter_permille)
{
	u64 epochs = at_least_one(sample.ns / EPOCH_NS);

	return square_root(scatter_permille * scatter_permille / epochs);
}

/* The highest rate that the sample makes plausible. */
u64 pm_sample_hopeful_rate(struct sample sample, u64 scatter_permille)
{
	u64 margin = pm_sample_margin_permille(sample, scatter_permille);

	return pm_sample_rate(sample) * (1000 + margin) / 1000;
}
