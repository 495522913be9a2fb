#!/bin/bash
# Run a command beside a private SLURM with one node on 127.0.0.1. Needs root, slurm-wlm, munge and iproute2.
# All of it lives in namespaces of its own: no other machine can reach it, and no process outlives the command.
#
#   one_node.sh STATE_DIR COMMAND...
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    exec unshare --net --uts --pid --mount-proc --fork --kill-child "$0" --inside "$@"
fi
mkdir -p "$2"
state=$(realpath "$2")
shift 2

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo takes the machine to have no IPv4
mkdir -p "$state/controller" "$state/spool"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<TEXT
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MinJobAge=3600
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
TEXT

munged --foreground --force --key-file="$state/munge.key" --socket="$state/munge.socket" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed" >"$state/munged.log" 2>&1 &
for _ in {1..50}; do [[ -S $state/munge.socket ]] || sleep 0.1; done
slurmctld -D -c >"$state/slurmctld.log" 2>&1 &
slurmd -D -N localhost >"$state/slurmd.log" 2>&1 &
for _ in {1..30}; do
    if [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; then
        "$@"
        exit
    fi
    sleep 1
done
echo "SLURM did not start; see the logs in $state" >&2
exit 69
