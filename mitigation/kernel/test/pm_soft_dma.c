// SPDX-License-Identifier: GPL-2.0-only OR MIT
/*
 * A dmaengine provider for machines without one. A kernel thread does its
 * copies, so it shows that the DMA path works, and nothing of its cost.
 */

#include <linux/dma-direct.h>
#include <linux/dmaengine.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/slab.h>
#include <linux/workqueue.h>

#define CHANNELS 4

static unsigned int fail_every;
module_param(fail_every, uint, 0644);
MODULE_PARM_DESC(fail_every, "Let every Nth copy write rubbish and report an error");

static unsigned int peak;
module_param(peak, uint, 0644);
MODULE_PARM_DESC(peak, "The most callers that had copies under way at once");

struct channel {
	struct dma_chan chan;
	struct list_head submitted, issued;
	struct work_struct work;
};

struct copy {
	struct dma_async_tx_descriptor descriptor;
	struct list_head link, under_way;
	dma_addr_t to, from;
	size_t len;
};

static struct channel channels[CHANNELS];
static struct dma_device engine;
static struct platform_device *device;
static DEFINE_SPINLOCK(lock);
static LIST_HEAD(under_way);
static atomic_t copies;

static struct channel *channel_of(struct dma_chan *chan)
{
	return container_of(chan, struct channel, chan);
}

/* The copies of one caller share their callback's argument. */
static unsigned int count_callers(void)
{
	struct copy *copy, *first;
	unsigned int callers = 0;

	list_for_each_entry(copy, &under_way, under_way) {
		list_for_each_entry(first, &under_way, under_way)
			if (first->descriptor.callback_param == copy->descriptor.callback_param)
				break;
		callers += first == copy;
	}
	return callers;
}

static dma_cookie_t submit(struct dma_async_tx_descriptor *descriptor)
{
	struct copy *copy = container_of(descriptor, struct copy, descriptor);

	spin_lock(&lock);
	list_add_tail(&copy->link, &channel_of(descriptor->chan)->submitted);
	list_add_tail(&copy->under_way, &under_way);
	peak = max(peak, count_callers());
	spin_unlock(&lock);
	return DMA_MIN_COOKIE;
}

static struct dma_async_tx_descriptor *prepare(struct dma_chan *chan, dma_addr_t to,
					       dma_addr_t from, size_t len, unsigned long flags)
{
	struct copy *copy = kzalloc(sizeof(*copy), GFP_NOWAIT | __GFP_NOWARN);

	if (!copy)
		return NULL;
	dma_async_tx_descriptor_init(&copy->descriptor, chan);
	copy->descriptor.tx_submit = submit;
	copy->to = to;
	copy->from = from;
	copy->len = len;
	return &copy->descriptor;
}

static void issue(struct dma_chan *chan)
{
	struct channel *channel = channel_of(chan);

	spin_lock(&lock);
	list_splice_tail_init(&channel->submitted, &channel->issued);
	spin_unlock(&lock);
	queue_work(system_unbound_wq, &channel->work);
}

static void run(struct work_struct *work)
{
	struct channel *channel = container_of(work, struct channel, work);
	struct copy *copy, *next;
	LIST_HEAD(due);

	spin_lock(&lock);
	list_splice_init(&channel->issued, &due);
	spin_unlock(&lock);
	list_for_each_entry_safe(copy, next, &due, link) {
		struct dmaengine_result result = { .result = DMA_TRANS_NOERROR };
		void *to = phys_to_virt(dma_to_phys(engine.dev, copy->to));
		unsigned int period = READ_ONCE(fail_every);

		if (period && atomic_inc_return(&copies) % period == 0) {
			memset(to, 0xee, copy->len);
			result.result = DMA_TRANS_WRITE_FAILED;
		} else {
			memcpy(to, phys_to_virt(dma_to_phys(engine.dev, copy->from)), copy->len);
		}
		spin_lock(&lock);
		list_del(&copy->under_way);
		spin_unlock(&lock);
		if (copy->descriptor.callback_result)
			copy->descriptor.callback_result(copy->descriptor.callback_param, &result);
		kfree(copy);
	}
}

static void drain(struct dma_chan *chan)
{
	flush_work(&channel_of(chan)->work);
}

static enum dma_status status(struct dma_chan *chan, dma_cookie_t cookie, struct dma_tx_state *state)
{
	drain(chan);
	return DMA_COMPLETE;
}

static int probe(struct platform_device *platform)
{
	int at;

	INIT_LIST_HEAD(&engine.channels);
	dma_cap_set(DMA_MEMCPY, engine.cap_mask);
	engine.dev = &platform->dev;
	engine.device_prep_dma_memcpy = prepare;
	engine.device_issue_pending = issue;
	engine.device_tx_status = status;
	engine.device_synchronize = drain;
	for (at = 0; at < CHANNELS; at++) {
		INIT_LIST_HEAD(&channels[at].submitted);
		INIT_LIST_HEAD(&channels[at].issued);
		INIT_WORK(&channels[at].work, run);
		channels[at].chan.device = &engine;
		list_add_tail(&channels[at].chan.device_node, &engine.channels);
	}
	return dmaenginem_async_device_register(&engine);
}

static struct platform_driver driver = { .driver.name = KBUILD_MODNAME, .probe = probe };

static int __init soft_dma_init(void)
{
	const struct platform_device_info info = {
		.name = KBUILD_MODNAME,
		.id = PLATFORM_DEVID_NONE,
		.dma_mask = DMA_BIT_MASK(64),
	};
	int error = platform_driver_register(&driver);

	if (error)
		return error;
	device = platform_device_register_full(&info);
	if (IS_ERR(device))
		platform_driver_unregister(&driver);
	return PTR_ERR_OR_ZERO(device);
}

static void __exit soft_dma_exit(void)
{
	platform_device_unregister(device);
	platform_driver_unregister(&driver);
}

module_init(soft_dma_init);
module_exit(soft_dma_exit);
MODULE_DESCRIPTION("A dmaengine provider that copies on the CPU");
MODULE_LICENSE("Dual MIT/GPL");
