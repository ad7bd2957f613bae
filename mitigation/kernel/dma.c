// SPDX-License-Identifier: GPL-2.0-only OR MIT
/* Copies through the dmaengine API, while the caller sleeps. */

#include <linux/completion.h>
#include <linux/dma-mapping.h>
#include <linux/dmaengine.h>
#include <linux/libnvdimm.h>
#include <linux/sysfs.h>

#include "internal.h"

#define MAX_CHANNELS 32

/* Only added to, under the parameters' lock, until the module goes. */
static struct dma_chan *channels[MAX_CHANNELS];
static unsigned int channel_count;
static atomic_t next_channel;

struct transfer {
	/* The pieces under way, and one for the submitter. */
	atomic_t pending;
	bool has_failed;
	struct completion finished;
};

/* Claims them only when asked, since nobody else can use them afterwards. */
unsigned int pm_dma_find_channels(void)
{
	dma_cap_mask_t abilities;

	dma_cap_zero(abilities);
	dma_cap_set(DMA_MEMCPY, abilities);
	while (channel_count < MAX_CHANNELS) {
		struct dma_chan *channel = dma_request_chan_by_mask(&abilities);

		if (IS_ERR(channel))
			break;
		channels[channel_count] = channel;
		smp_store_release(&channel_count, channel_count + 1);
	}
	return channel_count;
}

int pm_dma_print_channels(char *buffer)
{
	int at, len = 0;

	for (at = 0; at < channel_count; at++)
		len += sysfs_emit_at(buffer, len, "%s %s\n", dma_chan_name(channels[at]),
				     dev_driver_string(channels[at]->device->dev));
	return len;
}

void pm_dma_exit(void)
{
	while (channel_count)
		dma_release_channel(channels[--channel_count]);
}

/* In turn, among those on the memory's node if it has any. */
static struct dma_chan *choose_channel(int node)
{
	unsigned int count = smp_load_acquire(&channel_count), near = 0, at, turn;

	for (at = 0; at < count; at++)
		near += dev_to_node(channels[at]->device->dev) == node;
	if (!count)
		return NULL;
	turn = (unsigned int)atomic_inc_return(&next_channel) % (near ?: count);
	for (at = 0; at < count; at++)
		if ((!near || dev_to_node(channels[at]->device->dev) == node) && !turn--)
			return channels[at];
	return NULL;
}

static void piece_done(void *argument, const struct dmaengine_result *result)
{
	struct transfer *transfer = argument;

	if (result && result->result != DMA_TRANS_NOERROR)
		WRITE_ONCE(transfer->has_failed, true);
	if (atomic_dec_and_test(&transfer->pending))
		complete(&transfer->finished);
}

static bool submit(struct dma_chan *channel, struct transfer *transfer, dma_addr_t to,
		   dma_addr_t from, size_t len)
{
	struct dma_async_tx_descriptor *descriptor;

	if (!is_dma_copy_aligned(channel->device, from, to, len))
		return false;
	descriptor = dmaengine_prep_dma_memcpy(channel, to, from, len,
					       DMA_PREP_INTERRUPT | DMA_CTRL_ACK);
	if (!descriptor)
		return false;
	descriptor->callback_result = piece_done;
	descriptor->callback_param = transfer;
	atomic_inc(&transfer->pending);
	if (!dma_submit_error(dmaengine_submit(descriptor)))
		return true;
	atomic_dec(&transfer->pending);
	return false;
}

/* There is no time limit: not every engine can be stopped, and it writes to our stack. */
static bool transfer_all(struct dma_chan *channel, const struct batch *batch, dma_addr_t to,
			 const dma_addr_t *from)
{
	struct transfer transfer = { .pending = ATOMIC_INIT(1) };
	size_t done = 0;

	init_completion(&transfer.finished);
	while (done < batch->len) {
		size_t at = batch->offset + done, piece = batch_piece(batch, done);

		if (!submit(channel, &transfer, to + done, from[at / PAGE_SIZE] + offset_in_page(at), piece))
			break;
		done += piece;
	}
	dma_async_issue_pending(channel);
	piece_done(&transfer, NULL);
	wait_for_completion(&transfer.finished);
	return done == batch->len && !transfer.has_failed;
}

/* If it returns false, nothing is under way, and the caller copies the whole batch. */
bool pm_dma_copy(struct gate *gate, const struct batch *batch)
{
	struct dma_chan *channel = choose_channel(gate->node);
	dma_addr_t to, from[BATCH_PAGES];
	struct device *device;
	bool is_done = false;
	unsigned int mapped;

	/* Only the direct map is known to be contiguous. */
	if (!channel || !virt_addr_valid(batch->dst))
		return false;
	device = dmaengine_get_dma_device(channel);
	to = dma_map_page(device, virt_to_page(batch->dst), offset_in_page(batch->dst), batch->len,
			  DMA_FROM_DEVICE);
	if (dma_mapping_error(device, to))
		return false;
	for (mapped = 0; mapped < batch->count; mapped++) {
		from[mapped] = dma_map_page(device, batch->pages[mapped], 0, PAGE_SIZE, DMA_TO_DEVICE);
		if (dma_mapping_error(device, from[mapped]))
			break;
	}
	pm_gate_enter(gate);
	if (mapped == batch->count)
		is_done = transfer_all(channel, batch, to, from);
	dma_unmap_page(device, to, batch->len, DMA_FROM_DEVICE);
	/* With DDIO, a device writes to the last-level cache, which is not persistent. */
	if (is_done && READ_ONCE(pm_dma_flush)) {
		arch_wb_cache_pmem(batch->dst, batch->len);
		wmb();
	}
	pm_gate_leave(gate);
	while (mapped--)
		dma_unmap_page(device, from[mapped], PAGE_SIZE, DMA_TO_DEVICE);
	return is_done;
}
