# What the test scripts share. In the guest, they and the modules are in /test.
# shellcheck shell=sh
parameters=/sys/module/pm_mitigation/parameters

fail() {
    echo "FAILED: $*"
    exit 1
}
put() { echo "$2" >"$parameters/$1"; }
count() { sed -n "s/^$1 //p" $parameters/counters; }

# Starts three writers on each folder.
start_load() {
    rm -f /stop
    writers=
    for folder in "$@"; do
        for number in 1 2 3; do
            exercise load "$folder/load-$number" /stop &
            writers="$writers $!"
        done
    done
}
stop_load() {
    touch /stop
    for writer in $writers; do
        wait "$writer" || fail "a writer found wrong data"
    done
}
# Returns once this many more bytes have gone that way.
await() {
    goal=$(($(count "$1") + $2))
    while [ "$(count "$1")" -lt $goal ]; do sleep 0.05; done
}
