# shellcheck shell=bash source-path=SCRIPTDIR
# An agent container. Compose's replicas are all alike, so each locks a numbered slot, and that number is its name,
# its shard and its state folder. A container that restarts takes up a slot that was left, with its checkpoints.
#
# It exits with a failure only if the agent crashed, because Compose restarts it then. How the run ended is for the
# coordinator's exit status to tell.

source "${BASH_SOURCE%/*}/lifecycle.sh"

PATIENCE=600  # seconds to wait for a slot and its shard
FAREWELL=30   # seconds to wait for the coordinator to leave first, which `up --exit-code-from coordinator` needs

last_ending() {
    [[ -e $ENDED ]] && read -r "$1" <"$ENDED"
}

# The run can end before this agent has joined it, as it does on bad input.
stop_when_run_ends() {
    local latest=$earlier
    while [[ $latest == "$earlier" ]]; do
        sleep 1
        last_ending latest
    done
    kill -TERM $$
}

claim_slot() {
    for ((slot = 0; slot < PEERFIT_AGENTS; slot++)); do
        [[ -e $SLOTS/$slot ]] && exec 9<"$SLOTS/$slot" && flock --nonblock 9 && return
    done
    return 1
}

bide() {
    supervise sleep 1
    $stopping && exit 0
    if ((SECONDS > PATIENCE)); then
        echo "Got no shard in $PATIENCE s. Start the coordinator, and set the count by PEERFIT_AGENTS." >&2
        exit 0
    fi
}

earlier=
last_ending earlier
stop_when_run_ends &
until claim_slot; do bide; done
until [[ -e $SHARDS/$slot.shard ]]; do bide; done
ln -sfn "/state/$slot" /tmp/state  # for the health check

supervise peerfit-agent --join coordinator --token-file "$TOKEN" \
    --name "$slot" --data "$SHARDS/$slot.shard" --state "/state/$slot"
status=$?
case $status in
    0 | 2 | 3 | 4) supervise sleep "$FAREWELL" ;;
    *) $stopping || exit "$status" ;;
esac
exit 0
