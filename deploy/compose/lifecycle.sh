# shellcheck shell=bash disable=SC2034
# What the two container scripts share: the files through which they meet, and how they stop.

TOKEN=/shared/token
SHARDS=/shared/shards
SLOTS=/shared/slots   # an agent holds the lock of one file here for as long as its container runs
ENDED=/shared/ended   # the coordinator gives it new content each time a run ends

stopping=false
child=
trap 'stopping=true; [[ -z $child ]] || kill -TERM "$child" 2>/dev/null' TERM INT

# Run a command, pass SIGTERM on to it, and return its status. Bash handles no signal during a foreground command.
supervise() {
    local status
    $stopping && return 143
    "$@" &
    child=$!
    $stopping && kill -TERM "$child"
    while kill -0 "$child" 2>/dev/null; do wait "$child"; done  # a signal cuts a wait short
    wait "$child"
    status=$? child=
    return "$status"
}
