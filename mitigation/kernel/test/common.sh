# What the test scripts share. In the guest, they and the modules are in /test.
# shellcheck shell=sh
parameters=/sys/module/pm_mitigation/parameters

fail() {
    echo "FAILED: $*"
    exit 1
}
put() { echo "$2" >"$parameters/$1"; }
# The bytes that have gone this way, or by any choice of `adaptive`.
count() {
    if [ "$1" = adaptive ]; then
        awk '{ sum += $2 } END { printf "%.0f\n", sum }' $parameters/choice_counters
    else
        sed -n "s/^$1 //p" $parameters/counters
    fi
}

writers=
# Starts COUNT writers on FOLDER, which may use the CPUs of MASK.
start_writers() {
    for number in $(seq "$1"); do
        taskset "$3" exercise load "$2/load-$number" /stop &
        writers="$writers $!"
    done
}
# Starts three writers on each folder.
start_load() {
    for folder in "$@"; do
        start_writers 3 "$folder" f
    done
}
stop_load() {
    touch /stop
    for writer in $writers; do
        wait "$writer" || fail "a writer found wrong data"
    done
    writers=
    rm /stop
}
# Returns once this many more bytes have gone that way.
await() {
    goal=$(($(count "$1") + $2))
    while [ "$(count "$1")" -lt $goal ]; do sleep 0.05; done
}
