#!/usr/bin/env bash
# Starts a Slurm of two nodes on this machine, submits the job script of docs/clusters.md word for
# word, signals it, submits it again and kills a rank, and resumes. It stops all that it started.
#
# Needs root, and Debian's slurm-wlm, munge, libpmix-dev and iproute2. Everything runs in namespaces
# of its own, with loopback as the only network. The argument is an environment; by default .venv.
set -euo pipefail

fail() {
    echo "error: $*" >&2
    exit 1
}

if [ -z "${FEMFG_SLURM_WORK:-}" ]; then
    [ "$(id -u)" = 0 ] || fail "Slurm's daemons need root."
    for tool in slurmctld slurmd sbatch munged ip unshare; do
        command -v $tool >/dev/null ||
            fail "$tool was not found: apt install slurm-wlm munge libpmix-dev iproute2."
    done
    environment=$(realpath "${1:-$(dirname "$0")/../.venv}")
    [ -x "$environment/bin/femfg" ] || fail "$environment has no femfg. Run make install."
    FEMFG_SLURM_WORK=$(mktemp -d)
    export FEMFG_SLURM_WORK
    trap 'rm -rf "$FEMFG_SLURM_WORK"' EXIT
    # When the first process of a PID namespace ends, the kernel ends all others in it.
    unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$environment"
    exit
fi

docs=$(realpath "$(dirname "$0")/../docs/clusters.md")
work=$FEMFG_SLURM_WORK
cd "$work"
chmod 755 .
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # Slurm resolves names only if there is a second address.

head -c 1024 /dev/urandom >munge.key
chmod 600 munge.key
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munged.pid" --log-file="$work/munged.log" --seed-file="$work/munged.seed"

export SLURM_CONF=$work/slurm.conf
cat >slurm.conf <<CONF
ClusterName=loopback
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
StateSaveLocation=$work/state
SlurmctldPidFile=$work/slurmctld.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdSpoolDir=$work/%n/spool
SlurmdPidFile=$work/%n/slurmd.pid
SlurmdLogFile=$work/%n/slurmd.log
TmpFS=$work/%n/tmp
NodeName=node1 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17001 CPUs=1
NodeName=node2 NodeHostname=localhost NodeAddr=127.0.0.1 Port=17002 CPUs=1
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
mkdir -p state node{1,2}/{spool,tmp} home scratch
slurmctld
slurmd -N node1
slurmd -N node2

# await SECONDS WHAT COMMAND...
await() {
    local end=$((SECONDS + $1))
    until "${@:3}"; do
        if ((SECONDS > end)); then
            squeue >&2
            ps -eo pid,stat,wchan:20,args >&2
            tail -n 20 slurmctld.log node?/slurmd.log job*.out >&2 || true
            fail "it took too long until $2."
        fi
        sleep 0.2
    done
}
idle() { [ "$(sinfo --noheader --states=idle --format=%D)" = 2 ]; }
ended() { [ -z "$(squeue --noheader)" ]; }
await 60 "both nodes were up" idle

# The script's 32 tasks a node are the one thing that the command line overrides.
submit() { sbatch --parsable --ntasks-per-node=1 --output="$1" job.sh; }
export FEMFG_SPLIT_MESH=1 HOME=$work/home SCRATCH=$work/scratch
export OMPI_MCA_btl_tcp_if_include=lo OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
ln -s "$1" home/femfg-env
sed -n '/^#!\/bin\/bash/,/^```/p' "$docs" | sed '$d' >job.sh
"$1/bin/femfg" example bottleneck example
cp example/* .

job=$(submit job1.out)
await 300 "the fit had taken three steps" grep --quiet --no-messages "^iteration   3" job1.out
scancel --signal=USR1 "$job"
await 120 "the job had stopped" ended
grep "Continue with --resume" job1.out || fail "the job did not save: $(cat job1.out)"

submit lost.out >/dev/null
await 120 "the job had resumed" grep --quiet --no-messages "^Resuming" lost.out
pkill -KILL --newest --full "^[^ ]*python[^ ]* [^ ]*bin/femfg invert"
await 60 "the job had ended for the loss of a rank" ended

submit job2.out >/dev/null
await 240 "the second job had ended" ended
grep "Resuming after iteration" job2.out || fail "the job did not resume: $(cat job2.out)"
grep "^Converged" job2.out || fail "the job did not converge: $(cat job2.out)"
grep --quiet '"ranks": 2' scratch/run/summary.json || fail "it did not run as one job of two ranks."
echo "The job script works under Slurm." >&2
