# shellcheck shell=bash
# The steps of ansible/try in which a server is out of reach, or the collector does not know it.
# shellcheck disable=SC2154

anycasts_of() { inside "$1" cat /var/lib/catchment-probe/anycasts.json | grep -oE '192\.0\.2\.5[34]' | xargs; }
memory_limit() { state "$1" probe MemoryMax | numfmt --to=iec; }

# ams2 falls silent in the middle of its restart, with lon1's still to come.
try_lost_server() {
    local before run change=(--extra-vars catchment_probe_memory_mib=112)
    before=$(pids lon1)
    exec 8>"$work/ams2/root/var/tmp/load.lock"
    flock 8
    attempt lost site.yml --limit ams2,lon1 "${change[@]}" 8>&- &
    run=$! log=$logs/lost.log
    eventually inside ams2 sh -c 'grep -qsx flock /proc/*/comm' || fail "ams2 was not restarted; see $log"
    cut_off ams2
    exec 8>&-
    ! wait "$run" || fail "the loss of a server was not noticed"
    failed_with 'ams2 dropped out'
    expect "the next server's process" "$(pids lon1)" "$before"

    before=$(pids ams1 lon1)
    ! attempt unreachable site.yml "${change[@]}" || fail "an unreachable server was not noticed"
    failed_with "Leave it out with --limit '!ams2'"
    expect "changes while a server cannot be reached" "$(changes)" "0 0 0 0"
    expect "the other probes' processes" "$(pids ams1 lon1)" "$before"
    reconnect ams2
    play found site.yml --limit ams2
    [[ ! -e $work/ams2/root/var/tmp/withdrawn ]] || fail "ams2 was not put back in service"
}

try_left_out_server() {
    cut_off ams2
    list growth spare
    play left-out site.yml --limit '!ams2:!spare'
    expect_said 'Left out by --limit: ams2, spare.'
    expect_said 'Left out of the push, since it does not answer: ams, probe ams2'
    expect_said 'Left out: spare, which cannot be reached'
    expect "the fleet" "$(fleet)" "ams ams.probes.ams1 ams.probes.ams2 fra lon"
    for host in ams1 lon1 monitor; do expect "the anycasts of $host" "$(anycasts_of "$host")" "192.0.2.53 192.0.2.54"; done
    reconnect ams2
    send_once
    expect_all_counted
    unlist spare
}

try_dropped_server() {
    local before
    before=$(pids ams2)
    cut_off ams2
    unlist ams2
    play drop site.yml
    expect "the fleet without ams2" "$(fleet)" "ams ams.probes.ams1 lon"
    reconnect ams2
    burst ams2
    list ams2
    play put-back site.yml --limit ams2 --extra-vars 'catchment_probe_memory_mib=96 catchment_patience_s=60'
    [[ $(pids ams2) != "$before" ]] || fail "ams2 was not restarted"
    expect "the new memory limit" "$(memory_limit ams2)" 160M
    expect_all_counted
}

# The collector has the old port, and the probe's new release must have a window pulled at the new one.
try_moved_server() {
    local release=$((3 - release))
    burst lon1
    play move site.yml --limit lon1 --extra-vars 'catchment_probe_port=8061 catchment_patience_s=60'
    expect "lon1's address in the fleet" "$(collector export | grep -o '198.51.100.31:[0-9]*')" 198.51.100.31:8061
    burst lon1
    expect_all_counted
}

# Fetching a token is the one task whose output is censored. The command after ams1's restart stops its middleware.
try_hidden_cause() {
    inside ams1 touch /var/cache/catchment-probe.withdrawn
    ! attempt hidden-cause site.yml --limit ams1 \
        --extra-vars '{"catchment_probe_after_restart": "systemctl stop catchment-middleware"}' ||
        fail "a stopped middleware was not noticed"
    failed_with 'ams1 cannot be registered: catchment-middleware: it is not listening'
    inside ams1 systemctl start catchment-middleware
}
