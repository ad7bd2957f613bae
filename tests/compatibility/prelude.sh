# Runs a release's script, with the helpers that it may call. Usage: prelude.sh SCRIPT PMBENCH
set -Eeuo pipefail
trap 'echo "failed at ${BASH_SOURCE[0]}:$LINENO: $BASH_COMMAND" >&2' ERR
script=$1
binary=$2
PATH=$PATH:/usr/sbin:/sbin

pmbench() {
    "$binary" "$@"
}

# exits STATUS COMMAND...
exits() {
    local expected=$1 status=0
    shift
    "$@" >last-output 2>&1 || status=$?
    if [ $status != "$expected" ]; then
        cat last-output >&2
        echo "\`$*\` exits with $status, and did with $expected" >&2
        return 1
    fi
}

# parses COMMAND ARGUMENTS...: the command takes each, split at spaces. Nothing is run, since
# `--help` ends the command as soon as what stands before it is parsed.
parses() {
    local command=$1 arguments
    shift
    for arguments in "$@"; do
        # shellcheck disable=SC2086
        exits 0 pmbench $command $arguments --help
    done
}

# takes COMMAND KEY=VALUE...: the command succeeds as it is, and with each of these set.
takes() {
    local command setting
    read -ra command <<<"$1"
    shift
    exits 0 pmbench "${command[@]}"
    for setting in "$@"; do
        rm -rf results
        exits 0 pmbench "${command[@]}" --set "$setting"
    done
}

# names FILE NAME...: the file has each name, and not just as a part of a longer one.
names() {
    local file=$1 name
    shift
    for name in "$@"; do
        if ! grep -qE "(^|[^[:alnum:]_-])$name(\$|[^[:alnum:]_-])" "$file"; then
            cat "$file" >&2
            echo "$file lacks \`$name\`" >&2
            return 1
        fi
    done
}

mkdir out
# shellcheck source=/dev/null
source "$script"
