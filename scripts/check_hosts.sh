#!/usr/bin/env bash
# Runs a fit on two hosts that are network namespaces on this machine, and that speak TCP. Each has
# its own name, temporary folder and cache. The fit must give the answer of one rank, and must
# resume after the rank on the second host is killed.
#
# Needs root, iproute2 and MPICH. The argument is an environment; by default .venv.
set -euo pipefail

fail() {
    echo "error: $*" >&2
    exit 1
}

if [ -z "${FEMFG_HOSTS_WORK:-}" ]; then
    [ "$(id -u)" = 0 ] || fail "Namespaces need root."
    command -v ip >/dev/null || fail "ip was not found: apt install iproute2."
    environment=$(realpath "${1:-$(dirname "$0")/../.venv}")
    [ -x "$environment/bin/femfg" ] || fail "$environment has no femfg. Run make install."
    FEMFG_HOSTS_WORK=$(mktemp -d)
    export FEMFG_HOSTS_WORK
    trap 'rm -rf "$FEMFG_HOSTS_WORK"' EXIT
    # When the first process of a PID namespace ends, the kernel ends all others in it.
    unshare --net --pid --mount-proc --kill-child bash "$(realpath "$0")" "$environment"
    exit
fi

export PATH=$1/bin:$PATH
cd "$FEMFG_HOSTS_WORK"
mount -t tmpfs none /run # The hosts' names are then known here alone.
ip link set lo up
ip link add wire1 type veth peer name wire2
for n in 1 2; do
    ip netns add 10.77.0.$n
    ip link set wire$n netns 10.77.0.$n name eth0
    ip -n 10.77.0.$n address add 10.77.0.$n/24 dev eth0
    ip -n 10.77.0.$n link set eth0 up
    ip -n 10.77.0.$n link set lo up
    mkdir 10.77.0.$n
done

# login [-x] HOST COMMAND stands in for ssh.
cat >login <<'LOGIN'
#!/usr/bin/env bash
[ "$1" != -x ] || shift
export TMPDIR=$FEMFG_HOSTS_WORK/$1 FEMFG_CACHE=$FEMFG_HOSTS_WORK/$1/cache
export FEMFG_SPLIT_MESH=1 UCX_TLS=tcp,self UCX_NET_DEVICES=eth0 FI_PROVIDER=tcp
exec ip netns exec "$1" unshare --uts --ipc --mount \
    bash -c "hostname $1 && mount -t tmpfs none /dev/shm && ${*:2}"
LOGIN
chmod +x login

launch="mpirun -launcher ssh -launcher-exec $PWD/login -iface eth0 -hosts 10.77.0.1,10.77.0.2 -n 2"
launch+=" -genvlist PATH,PYTHONPATH"
fit() { timeout 600 ./login 10.77.0.1 "$launch femfg invert case.toml $*"; }
femfg example bottleneck .
femfg invert case.toml -o serial

fit -o unbroken
sent=$(ip netns exec 10.77.0.2 cat /sys/class/net/eth0/statistics/tx_bytes)
((sent > 1000000)) || fail "only $sent bytes crossed the network."
[ -d 10.77.0.2/cache ] || fail "the second host did not use its own cache."

fit -o resumed >killed.out 2>&1 &
until grep --quiet "^iteration   3" killed.out && compgen -G "resumed/femfg-checkpoint/*.json"; do
    kill -0 $! || fail "the job ended early: $(cat killed.out)"
    sleep 0.05
done
for process in $(ip netns pids 10.77.0.2); do
    ! grep --quiet --no-messages bin/femfg "/proc/$process/cmdline" || kill -KILL "$process"
done
! wait $! || fail "the job did not notice that it had lost a rank."
fit -o resumed --resume 2>&1 | tee resumed.out
grep --quiet "Resuming after iteration" resumed.out || fail "the job did not resume."

python - <<'PYTHON'
import numpy as np

import femfg

serial, points = femfg.load("serial"), np.random.default_rng(0).uniform([-2, 1], [2, 5], (200, 2))
for name in ("unbroken", "resumed"):
    found = femfg.load(name)
    gap = np.abs(found.sample("obstacle", points) - serial.sample("obstacle", points))
    worst = np.max(gap / serial.sample("obstacle_std", points))
    print(f"{name}: b is within {worst:.2g} standard deviations of the serial answer.")
    assert found.summary["ranks"] == 2 and found.summary["converged"] and worst < 0.1
PYTHON
echo "A fit crosses a network, and outlives the loss of a host." >&2
