#!/usr/bin/env bash
# Runs `demos [--quick]` or any other command, on RANKS ranks.
set -euo pipefail

fail() {
    echo "error: $*" >&2
    exit 2
}

# The caller's user ID differs inside a rootless container, and Compose cannot know it at all. So
# the container starts as root, and the folder's owner takes over.
if [ "$(id -u)" = 0 ] && [ "$(stat -c %u .)" != 0 ]; then
    exec setpriv --reuid "$(stat -c %u .)" --regid "$(stat -c %g .)" --clear-groups bash "$0" "$@"
fi

[ -w . ] || fail "user $(id -u) cannot write to $PWD. Create the folder before mounting it," \
    "and pass --user root: the command then runs as the folder's owner, under rootless Docker too."
[[ ${RANKS:=1} =~ ^[1-9][0-9]*$ ]] || fail "RANKS should be a positive integer, not '$RANKS'."

# A user ID that the image does not know has no home for the caches of forms and fonts.
if [ ! -w "${HOME:-}" ]; then
    HOME=$(mktemp -d)
    export HOME
fi

if [ "${1:-demos}" = demos ]; then
    set -- python3 /opt/femfg/demos/run_all.py -o demos "${@:2}"
fi
if [ "$RANKS" != 1 ]; then
    set -- mpiexec -n "$RANKS" "$@"
fi
exec "$@"
