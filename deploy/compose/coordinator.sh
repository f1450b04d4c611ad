# shellcheck shell=bash source-path=SCRIPTDIR
# The coordinator container: it deals the rows into shards, runs the job that the PEERFIT_* variables describe, and
# exits with the run's status. However the run ends, the agents are told, so that `up` ends too.

if [[ $1 != unprivileged ]]; then
    # The group is the host user's, and what is made in the folder inherits it, so that user can also delete results.
    if [[ ! -w /results ]]; then
        chown-results "$(id -u):$(id -g)" /results && chmod 2775 /results &&
            chown-results ":$(stat --format %g /run/clone)" /results
    fi
    exec setpriv --no-new-privs bash "$0" unprivileged
fi

source "${BASH_SOURCE%/*}/lifecycle.sh"
umask 002

MUSTER=120  # seconds to wait for agent containers that have yet to start
SPLIT_SETTINGS=" target drop categorical missing header delimiter decimal encoding sheet agents split seed "

refuse() {
    echo "Error: $1" >&2
    return 2
}

# Give a mounted file its name on the host, for the messages that cite it.
link_input() {
    local mounted=$1 path=$2
    ln -sfn "$mounted" "/tmp/${mounted##*/}/${path##*/}"
    [[ -f $mounted ]] || refuse "$path is not a file." || return
    [[ -r $mounted ]] || refuse "The container's user cannot read $path. Allow it with chmod a+r."
}

# PEERFIT_MAX_ITERATIONS=9 is --max-iterations=9, and so on.
read_variables() {
    local variable name value
    mkdir -p /tmp/data /tmp/graph
    if [[ -z $PEERFIT_DATA ]]; then
        : "${PEERFIT_LOSS:=poisson}" "${PEERFIT_TARGET:=mdvis}" "${PEERFIT_METHOD:=adolf-local}"
    elif [[ -z $PEERFIT_LOSS ]]; then
        refuse "PEERFIT_DATA needs a PEERFIT_LOSS, such as squared or logistic." || return
    fi
    for variable in "${!PEERFIT_@}"; do
        name=${variable#PEERFIT_} value=${!variable}
        name=${name,,}
        [[ -n $value ]] || continue
        case $name in
            data) link_input /run/secrets/data "$value" && data=(-- "${value##*/}") || return ;;
            graph_file) link_input /run/secrets/graph "$value" && job+=("--graph=/tmp/graph/${value##*/}") || return ;;
            dashboard) job+=("--dashboard=0.0.0.0:$value") ;;
            nonnegative) [[ ${value,,} =~ ^(1|true|yes|on)$ ]] && job+=(--nonnegative) ;;
            *) job+=("--${name//_/-}=$value") ;;
        esac
        if [[ $SPLIT_SETTINGS == *" $name "* ]]; then split+=("${job[-1]}"); fi
    done
}

deal_rows() {
    local shards digest
    supervise env --chdir /tmp/data peerfit split --out "$SHARDS" --overwrite "${split[@]}" "${data[@]}" || return
    shards=("$SHARDS"/*.shard)
    if ((${#shards[@]} != PEERFIT_AGENTS)); then
        refuse "The split makes ${#shards[@]} shards. Set PEERFIT_AGENTS=${#shards[@]}." || return
    fi
    # The coordinator takes up an unfinished run of the same job, but the agents' checkpoints are of the old rows.
    digest=$(cat "${shards[@]}" | sha256sum)
    if [[ $digest != "$(cat /state/shards.sha256 2>/dev/null)" ]]; then
        rm -f /state/run.json
        echo "$digest" >/state/shards.sha256
    fi
}

# A restart policy would also repeat a run that ended badly, so a coordinator that is killed is started again here.
coordinate() {
    local status
    for _ in {1..5}; do
        supervise peerfit coordinate --state /state --token-file "$TOKEN" "${job[@]}"
        status=$?
        if ((status < 128)) || $stopping; then break; fi
    done
    return "$status"
}

all_slots_are_held() {
    for ((slot = 0; slot < PEERFIT_AGENTS; slot++)); do
        flock --nonblock "$SLOTS/$slot" true && return 1
    done
    return 0
}

# An agent heeds only an ending that comes after its own start. Statuses 0, 3 and 4 mean that all had joined.
announce_end() {
    local deadline=$((SECONDS + MUSTER))
    until [[ $1 == [034] ]] || all_slots_are_held || ((SECONDS > deadline)) || $stopping; do
        supervise sleep 0.5
    done
    date +%s.%N >"$ENDED.draft" && mv "$ENDED.draft" "$ENDED"
}

mkdir -p "$SLOTS"
for ((slot = 0; slot < PEERFIT_AGENTS; slot++)); do : >>"$SLOTS/$slot"; done

job=() split=() data=()
read_variables && deal_rows && coordinate
status=$?
# A coordinator that is only being restarted leaves the agents at work.
$stopping || announce_end "$status"
exit "$status"
