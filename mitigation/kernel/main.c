// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * Limits parallel writes to persistent memory, after chapter 5 of Lukas Werling,
 * "Efficient and Correct Persistent Memory File Systems". This file has the
 * parameters, each of which can be changed under load.
 */
#define pr_fmt(fmt) KBUILD_MODNAME ": " fmt

#include <linux/module.h>
#include <linux/string.h>

#include "internal.h"

unsigned int pm_strategy = STRATEGY_NONE;
unsigned int pm_limit = 3;
unsigned int pm_min_size = PAGE_SIZE;
bool pm_dma_flush = true;

/*
 * Parameters from the command line are set before init and stay writable until
 * after exit. In both times they may only be noted, since nothing would undo
 * their effects. The parameters' lock guards these two.
 */
static bool is_running, wants_hook;

static const char *const strategy_names[] = {
	[STRATEGY_NONE] = "none",
	[STRATEGY_SEMAPHORE] = "semaphore",
	[STRATEGY_WORKQUEUE] = "workqueue",
	[STRATEGY_DMA] = "dma",
	[STRATEGY_ADAPTIVE] = "adaptive",
};

static int check_strategy(unsigned int strategy)
{
	if (strategy == STRATEGY_DMA && !pm_dma_find_channels()) {
		pr_info("no DMA channel can copy memory; load a driver such as ioatdma\n");
		return -ENODEV;
	}
	return 0;
}

static void for_each_gate(void (*action)(struct gate *gate))
{
	unsigned int number;

	for (number = 0; number < pm_gate_count(); number++)
		action(pm_gate_at(number));
}

static int set_strategy(const char *text, const struct kernel_param *param)
{
	int strategy = sysfs_match_string(strategy_names, text);
	int error = strategy;

	if (strategy >= 0)
		error = is_running ? check_strategy(strategy) : 0;
	if (error)
		return error;
	/* What it has learnt earlier must not colour a new measurement. */
	if (strategy == STRATEGY_ADAPTIVE)
		for_each_gate(pm_adaptive_reset);
	smp_store_release(&pm_strategy, strategy);
	/* `adaptive` has other limits than the rest. */
	for_each_gate(pm_gate_reconsider);
	return 0;
}

static int get_strategy(char *buffer, const struct kernel_param *param)
{
	return sysfs_emit(buffer, "%s\n", strategy_names[pm_strategy]);
}

static int set_limit(const char *text, const struct kernel_param *param)
{
	unsigned int limit;
	int error = kstrtouint(text, 0, &limit);

	if (error)
		return error;
	if (limit < 1 || limit > MAX_LIMIT)
		return -EINVAL;
	WRITE_ONCE(pm_limit, limit);
	for_each_gate(pm_gate_reconsider);
	return 0;
}

static int set_hook(const char *text, const struct kernel_param *param)
{
	int error = kstrtobool(text ?: "1", &wants_hook);

	return error || !is_running ? error : pm_hook_set(wants_hook);
}

static int get_hook(char *buffer, const struct kernel_param *param)
{
	return sysfs_emit(buffer, "%c\n", pm_hook_is_on() ? 'Y' : 'N');
}

static int get_counters(char *buffer, const struct kernel_param *param)
{
	return pm_print_counters(buffer);
}

static int get_choice_counters(char *buffer, const struct kernel_param *param)
{
	return pm_print_choice_counters(buffer);
}

static int get_chosen(char *buffer, const struct kernel_param *param)
{
	return pm_strategy == STRATEGY_ADAPTIVE ? pm_adaptive_print_chosen(buffer) : 0;
}

static int get_channels(char *buffer, const struct kernel_param *param)
{
	if (is_running)
		pm_dma_find_channels();
	return pm_dma_print_channels(buffer);
}

static int refuse(const char *text, const struct kernel_param *param)
{
	return -EPERM;
}

static int reset_peak(const char *text, const struct kernel_param *param)
{
	pm_gates_reset_peak();
	return 0;
}

static int get_peak(char *buffer, const struct kernel_param *param)
{
	return sysfs_emit(buffer, "%u\n", pm_gates_peak());
}

#define PARAMETER(name, setter, getter, variable, mode, description)		\
	static const struct kernel_param_ops name##_ops = { .set = setter, .get = getter }; \
	module_param_cb(name, &name##_ops, variable, mode);			\
	MODULE_PARM_DESC(name, description)

PARAMETER(strategy, set_strategy, get_strategy, NULL, 0644,
	  "none, semaphore, workqueue, dma or adaptive");
PARAMETER(limit, set_limit, param_get_uint, &pm_limit, 0644, "Copies at once to each device");
PARAMETER(hook, set_hook, get_hook, NULL, 0644, "Take over the DAX writes of ext4 and XFS");
PARAMETER(counters, refuse, get_counters, NULL, 0444, "Bytes by the way that they went");
PARAMETER(choice_counters, refuse, get_choice_counters, NULL, 0444,
	  "Bytes by the way and the limit that adaptive gave them");
PARAMETER(chosen, refuse, get_chosen, NULL, 0400, "What adaptive has chosen for each device");
PARAMETER(dma_channels, refuse, get_channels, NULL, 0400, "Claims the DMA channels, and lists them");
PARAMETER(peak, reset_peak, get_peak, NULL, 0644, "The most limited copies at once; write to reset");
module_param_named(min_size, pm_min_size, uint, 0644);
MODULE_PARM_DESC(min_size, "Smaller copies bypass the workqueue and DMA");
module_param_named(dma_flush, pm_dma_flush, bool, 0644);
MODULE_PARM_DESC(dma_flush, "Write back what DMA may have left in the cache (DDIO)");

static void stop(void)
{
	kernel_param_lock(THIS_MODULE);
	is_running = false;
	kernel_param_unlock(THIS_MODULE);
	pm_hook_exit();
	pm_worker_exit();
	pm_adaptive_exit();
	kernel_param_lock(THIS_MODULE);
	pm_dma_exit();
	kernel_param_unlock(THIS_MODULE);
}

static int __init mitigation_init(void)
{
	int error = pm_adaptive_init();

	if (error)
		return error;
	error = pm_worker_init();
	if (error) {
		pm_adaptive_exit();
		return error;
	}
	kernel_param_lock(THIS_MODULE);
	is_running = true;
	error = check_strategy(pm_strategy) ?: pm_hook_set(wants_hook);
	kernel_param_unlock(THIS_MODULE);
	if (error)
		stop();
	return error;
}

static void __exit mitigation_exit(void)
{
	stop();
}

module_init(mitigation_init);
module_exit(mitigation_exit);
MODULE_DESCRIPTION("Limits parallel writes to persistent memory");
MODULE_LICENSE("Dual MIT/GPL");
