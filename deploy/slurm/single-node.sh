#!/bin/sh
# Start a throwaway one-node SLURM, run a command beside it, and stop it again.
# It needs root and Debian's slurm-wlm and iproute2. All of it runs in a network namespace of
# its own, so nothing can reach it, and it leaves an installed SLURM's settings alone.
set -eu
[ $# -ge 1 ] || { echo "usage: $0 COMMAND..." >&2; exit 2; }
[ "${SINGLE_NODE_INSIDE:-}" ] || SINGLE_NODE_INSIDE=1 exec unshare --net "$0" "$@"

ip link set lo up
# SLURM resolves no address at all on a machine that has only loopback.
ip link add eth0 type veth peer name unused
ip address add 10.77.0.1/24 dev eth0
ip link set unused up
ip link set eth0 up

state=$(mktemp -d)
chmod 755 "$state"
daemons=
stop() {
    timeout 10 scancel --user root 2>/dev/null || true
    for _ in $(seq 30); do
        [ "$(timeout 5 squeue --noheader 2>/dev/null)" ] || break
        sleep 1
    done
    for daemon in $daemons; do
        kill "$daemon" 2>/dev/null && wait "$daemon" || true
    done
    rm -rf "$state"
}
trap stop EXIT
trap 'exit 1' INT TERM

export SLURM_CONF="$state/slurm.conf"
echo CgroupPlugin=cgroup/v1 >"$state/cgroup.conf"  # unused; the v2 plugin would need systemd
cat >"$SLURM_CONF" <<END
ClusterName=single
SlurmctldHost=$(hostname -s)(127.0.0.1)
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=node NodeAddr=127.0.0.1 CPUs=4 RealMemory=8192
PartitionName=main Nodes=node Default=YES State=UP
END

mungekey --create --keyfile "$state/munge.key"
munged --foreground --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" --origin 127.0.0.1 \
    >"$state/munged.log" 2>&1 &
daemons=$!
slurmctld -D >"$state/slurmctld.log" 2>&1 &
daemons="$! $daemons"
slurmd -D -N node >"$state/slurmd.log" 2>&1 &
daemons="$! $daemons"

tries=0
until [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ]; do
    tries=$((tries + 1))
    [ $tries -lt 30 ] || { tail "$state"/*.log >&2; exit 1; }
    sleep 1
done
"$@"
