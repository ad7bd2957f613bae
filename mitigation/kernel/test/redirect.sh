#!/bin/sh
# Tests a module that `make file-system` has built, in the guest of run.sh. It overwrites a device.
set -eu
# shellcheck source=mitigation/kernel/test/common.sh
. /test/common.sh
unaware=/sys/module/pm_unaware/parameters

counted() { awk '$1 != "off_node" { sum += $2 } END { printf "%.0f\n", sum }' $parameters/counters; }

# Fails unless the writes of `exercise` go this way, all of them and nothing else.
expect_way() {
    written_before=$(cat $unaware/written) way_before=$(count "$1") counted_before=$(counted)
    exercise sizes /dev/pm_unaware
    written=$(($(cat $unaware/written) - written_before))
    [ $written -gt 4000000 ] || fail "only $written bytes were written"
    [ $(($(count "$1") - way_before)) = $written ] || fail "not all bytes went by $1"
    [ $(($(counted) - counted_before)) = $written ] || fail "more than file data was redirected"
}

insmod /test/pm_mitigation.ko limit=1 min_size=1
insmod /test/pm_soft_dma.ko
insmod /test/pm_unaware.ko address="$(cat /sys/block/pmem*/device/resource | head -n 1)"
[ -e /sys/module/pm_mitigation/holders/pm_unaware ] || fail "a sweep could not tell that it is redirected"
rmmod pm_mitigation 2>/dev/null && fail "the module went while it was in use"

for cached in N Y; do
    echo $cached >$unaware/cached
    put strategy none
    before=$(counted)
    exercise sizes /dev/pm_unaware
    [ "$(counted)" = "$before" ] || fail "none did not leave the copy to the file system"
    for strategy in semaphore workqueue dma adaptive; do
        put strategy $strategy
        expect_way $strategy
        exercise faults /dev/pm_unaware
    done
done
[ "$(count fallback)" -gt 0 ] || fail "a source that cannot be pinned was not counted as fallback"

echo N >$unaware/cached
echo Y >$unaware/atomic
put strategy workqueue
expect_way direct

rmmod pm_unaware pm_mitigation pm_soft_dma
echo "ok: a file system with its source unchanged"
