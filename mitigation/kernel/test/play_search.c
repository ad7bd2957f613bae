// SPDX-License-Identifier: MIT
/*
 * Runs the module's search in user space. Each line of input is an epoch and its load:
 *
 *     NS BYTES CPU_NS THREADS MAX_WORKERS
 *
 * Each line of output is the number and the limit of the choice that follows.
 */
#include <inttypes.h>
#include <stdio.h>

#include "../search.h"

int main(void)
{
	struct search search;
	struct sample epoch;
	struct load load;

	pm_search_init(&search);
	while (scanf("%" SCNu64 "%" SCNu64 "%" SCNu64 "%u%u", &epoch.ns, &epoch.bytes, &epoch.cpu_ns,
		     &load.threads, &load.max_workers) == 5) {
		int choice = pm_search_next(&search, epoch, load);

		printf("%d %u\n", choice, pm_choice_limit(choice));
	}
	return 0;
}
