#!/bin/sh
# Tests what `adaptive` chooses, in the guest of run.sh, with a module that has the model of
# overload.c. It formats both devices. Each step waits for bytes, and none for a time.
set -eu
# shellcheck source=mitigation/kernel/test/common.sh
. /test/common.sh

# Each node has two CPUs, and so at most two workers.
node0=3 node1=c
# The search gets this many bytes to find a choice, and is then watched for as many.
span=20000000

count_choice() { sed -n "s/^$1 //p" $parameters/choice_counters; }
chosen_on_node() { sed -n "s/.* node $1 threads [0-9]* //p" $parameters/chosen; }

# Fails unless the device on node 0 settles on the choice $1, in the situation $2. The search goes
# by the clock, so a host that holds the guest up can mislead it for a span or two.
expect() {
    await adaptive $span
    for _ in 1 2 3 4; do
        all_before=$(count adaptive)
        before=$(count_choice "$1")
        await adaptive $span
        percent=$((100 * ($(count_choice "$1") - before) / ($(count adaptive) - all_before)))
        # The rest goes to trials of other choices.
        if [ $percent -ge 60 ] && [ "$(chosen_on_node 0)" = "$1" ]; then
            echo "ok: $2: $1 for $percent%"
            return
        fi
    done
    fail "$2: $1 had $percent% of the bytes; it reports $(cat $parameters/chosen)"
}

for node in 0 1; do
    mkdir /pm$node
    mkfs.ext4 -q -F -b 4096 /dev/pmem$node
    mount -o dax /dev/pmem$node /pm$node
done
insmod /test/pm_mitigation.ko strategy=adaptive hook=1

put model_local 20,40,60,60,40,25,15,10
start_writers 1 /pm0 $node0
expect direct "one writer"
stop_load
[ "$(count semaphore) $(count workqueue)" = "0 0" ] || fail "it has limited a single writer"

start_writers 8 /pm0 $node0
expect semaphore-3 "overload"
put model_local 30,20,12,10,8,6,5,4
expect semaphore-1 "a device that changes"
stop_load
[ "$(count workqueue)" = 0 ] || fail "it has handed local writes to workers"

put strategy adaptive
[ "$(chosen_on_node 0)" = direct ] || fail "setting the strategy did not start the search anew"
put model_local 15,30,45,60,75,90,105,120
start_writers 4 /pm0 $node0
expect direct "no overload"
stop_load

put strategy adaptive
put model_local 30,60,60,60,50,40,30,20
put model_remote 12,20,20,10,5,3,3,3
start_writers 8 /pm0 $node1
expect workqueue-2 "remote writers"
stop_load

put strategy adaptive
put model_local 15,30,45,60,60,60,60,60
put model_remote 14,28,42,56,40,20,10,10
start_writers 8 /pm0 $node1
expect semaphore-4 "remote writers that outdo two workers"
stop_load

put strategy adaptive
put model_local 30,60,40,30,20,15,10,10
put model_remote 12,20,20,10,5,3,3,3
start_writers 4 /pm0 $node0
start_writers 4 /pm1 $node0
await adaptive $((3 * span))
[ "$(chosen_on_node 0) $(chosen_on_node 1)" = "semaphore-2 workqueue-2" ] ||
    fail "two devices: it reports $(cat $parameters/chosen)"
stop_load
while read -r address _; do
    grep -qx "$address" /sys/bus/nd/devices/namespace*/resource || fail "no namespace is at $address"
done <$parameters/chosen
rmmod pm_mitigation
echo "ok: a choice for each device"
