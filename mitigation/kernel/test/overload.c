// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * A model of devices that too many writers slow down. `make WITH_MODEL=y` links it in place of
 * clock.c. Such a module is for the tests alone.
 *
 * Each device has a time of its own, which only its copies advance. So what `adaptive` measures
 * depends on how many copies overlap and on where they run, and not on the speed of the machine.
 */

#include <linux/delay.h>
#include <linux/module.h>
#include <linux/sched.h>

#include "../internal.h"

#define MAX_COPIES 64
#define CURVE_POINTS 8
/* Each copy sleeps for this long in real time, so that all that are let in do overlap. */
#define OVERLAP_US 4000

static unsigned int model_local[CURVE_POINTS], model_remote[CURVE_POINTS];
module_param_array(model_local, uint, NULL, 0644);
MODULE_PARM_DESC(model_local, "MiB/s with 1 to 8 or more copies at once from the device's node");
module_param_array(model_remote, uint, NULL, 0644);
MODULE_PARM_DESC(model_remote, "The same from another node");

struct copy {
	/* NULL if the slot is free. */
	const struct stopwatch *watch;
	bool is_remote;
	/* The most copies that were under way during this one, including itself. */
	unsigned int company;
};

static struct modelled_device {
	u64 now_ns;
	unsigned int copy_count;
	struct copy copies[MAX_COPIES];
} devices[MAX_GATES];

static DEFINE_SPINLOCK(lock);

static struct copy *find_copy(struct modelled_device *device, const struct stopwatch *watch)
{
	int at;

	for (at = 0; at < MAX_COPIES; at++)
		if (device->copies[at].watch == watch)
			return &device->copies[at];
	panic("the model of overload has more than %d writers", MAX_COPIES);
}

u64 pm_clock_ns(const struct gate *gate)
{
	return READ_ONCE(devices[gate->number].now_ns);
}

void pm_stopwatch_start(struct stopwatch *watch, const struct gate *gate)
{
	struct modelled_device *device = &devices[gate->number];
	int at;

	spin_lock(&lock);
	*find_copy(device, NULL) = (struct copy){ watch, numa_node_id() != gate->node };
	device->copy_count++;
	for (at = 0; at < MAX_COPIES; at++)
		device->copies[at].company = max(device->copies[at].company, device->copy_count);
	spin_unlock(&lock);
	usleep_range(OVERLAP_US, OVERLAP_US + 100);
}

u64 pm_stopwatch_stop(struct stopwatch *watch, const struct gate *gate, size_t bytes)
{
	struct modelled_device *device = &devices[gate->number];
	const unsigned int *curve;
	u64 mib_per_s, device_ns;
	unsigned int company;
	struct copy *copy;

	spin_lock(&lock);
	copy = find_copy(device, watch);
	company = copy->company;
	curve = copy->is_remote ? model_remote : model_local;
	mib_per_s = READ_ONCE(curve[min_t(unsigned int, company, CURVE_POINTS) - 1]) ?: 1;
	device_ns = bytes * NSEC_PER_SEC / (mib_per_s << 20);
	WRITE_ONCE(device->now_ns, device->now_ns + device_ns);
	copy->watch = NULL;
	device->copy_count--;
	spin_unlock(&lock);
	/* The copies share the device, and each keeps its CPU busy until it is done. */
	return company * device_ns;
}
