#!/bin/sh
# Tests the module in a guest that has /dev/pmem0 on node 0, /dev/pmem1 on node 1,
# the modules in /test, and `exercise`. It formats both devices.
set -eu
# shellcheck source=mitigation/kernel/test/common.sh
. /test/common.sh

mkdir /ext4 /xfs
mkfs.ext4 -q -F -b 4096 /dev/pmem0
mkfs.xfs -q -f -m reflink=0 /dev/pmem1
mount -o dax /dev/pmem0 /ext4
mount -o dax /dev/pmem1 /xfs

insmod /test/pm_mitigation.ko strategy=dma hook=1 2>/dev/null && fail "it loaded with DMA that it lacks"
insmod /test/pm_mitigation.ko
put strategy dma 2>/dev/null && fail "it took DMA without a channel"
put limit 0 2>/dev/null && fail "it took a limit of 0"
[ "$(cat $parameters/strategy $parameters/dma_channels)" = none ] || fail "it claims DMA"
exercise faults /ext4/file
[ "$(count direct)" = 0 ] || fail "it saw writes without its hook"
echo "ok: refusals"

insmod /test/pm_soft_dma.ko
put hook 1
put limit 1
for strategy in none semaphore workqueue dma adaptive; do
    put strategy $strategy
    way=$(echo $strategy | sed s/none/direct/)
    for folder in /ext4 /xfs; do
        before=$(count "$way")
        exercise sizes $folder/file
        [ $(($(count "$way") - before)) -gt 4000000 ] || fail "$strategy was not used on $folder"
        exercise faults $folder/file
    done
    put min_size 1
    exercise sizes /ext4/file
    put min_size 4096
    insmod /test/pm_selftest.ko
    rmmod pm_selftest
    echo "ok: data through $strategy"
done
[ "$(count fallback)" = 0 ] || fail "copies fell back to the CPU"

put strategy dma
echo 5 >/sys/module/pm_soft_dma/parameters/fail_every
exercise sizes /xfs/file
echo 0 >/sys/module/pm_soft_dma/parameters/fail_every
[ "$(count fallback)" -gt 0 ] || fail "failed DMA was counted as DMA"
echo "ok: DMA errors"

for strategy in semaphore workqueue dma; do
    for limit in 1 2; do
        put strategy $strategy
        put limit $limit
        put peak 0
        echo 0 >/sys/module/pm_soft_dma/parameters/peak
        start_load /ext4
        await $strategy 8000000
        stop_load
        [ "$(cat $parameters/peak)" = $limit ] || fail "$strategy had $(cat $parameters/peak) of $limit"
        [ "$(cat /sys/module/pm_soft_dma/parameters/peak)" -le $limit ] || fail "the engine saw more"
    done
done
# The engine counts by itself, and sees one writer for each device.
put limit 1
echo 0 >/sys/module/pm_soft_dma/parameters/peak
start_load /ext4 /xfs
await dma 20000000
stop_load
[ "$(cat /sys/module/pm_soft_dma/parameters/peak)" = 2 ] || fail "the devices do not have a limit each"
echo "ok: limits"

put strategy workqueue
before=$(count off_node)
taskset 1 exercise sizes /xfs/file
[ $(($(count off_node) - before)) -lt 2000000 ] || fail "the workers were not on the memory's node"
echo "ok: workers' node"

start_load /ext4 /xfs
for round in 1 2 3; do
    for strategy in semaphore adaptive workqueue none dma; do
        put strategy $strategy
        put limit $round
        await "$(echo $strategy | sed s/none/direct/)" 500000
    done
    put hook 0
    put hook 1
done
for strategy in semaphore workqueue dma adaptive none; do
    rmmod pm_mitigation
    insmod /test/pm_mitigation.ko strategy=$strategy limit=1 hook=1
    await "$(echo $strategy | sed s/none/direct/)" 2000000
done
rmmod pm_mitigation pm_soft_dma
stop_load
umount /ext4 /xfs
echo "ok: switching and unloading under load"
