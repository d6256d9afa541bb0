#!/usr/bin/env bash
# Builds the default image and runs it, with no Docker engine and no image registry.
# Needs root, buildah and debootstrap. The arguments go to the demos; the default is --quick.
#
# DEBIAN_MIRROR  where Debian comes from; by default, where this machine's apt gets it
# WORK           a folder to keep, so that the next run reuses the base and results can be seen
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "error: $*" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || fail "debootstrap needs root."
for tool in buildah debootstrap; do
    command -v $tool >/dev/null || fail "$tool was not found. Install it (apt install $tool)."
done

work=$(realpath "${WORK:-$(mktemp -d)}")
[ -n "${WORK:-}" ] || trap 'rm -rf --one-file-system "$work"' EXIT
mkdir -p "$work"
chmod a+x "$work"

export BUILDAH_ISOLATION=chroot
buildah() {
    command buildah --storage-driver vfs --root "$work/storage" --runroot "$work/run" "$@"
}

make_base() {
    local mirror container
    mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
    [ -n "$mirror" ] || fail "apt knows no Debian mirror. Run apt-get update, or set DEBIAN_MIRROR."
    container=$(buildah from scratch)
    debootstrap --variant=minbase trixie "$(buildah mount "$container")" "$mirror"
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" localhost/trixie
}

build() {
    buildah build --pull-never --file docker/Dockerfile "$@" .
}

# As docker run does it: run USER RANKS COMMAND...
run() {
    echo "== user $1, RANKS=$2: ${*:3}" >&2
    buildah run --user "$1" --env RANKS="$2" --volume "$results:/results" "$container" -- \
        bash /opt/femfg/entrypoint.sh "${@:3}"
}

# examples USER RANKS
examples() {
    for example in hills2d bottleneck; do
        run "$1" 1 femfg example $example
        run "$1" "$2" femfg invert $example/case.toml -o $example
    done
}

# An empty folder of this owner to mount.
fresh_results() {
    results=$work/results-$1
    rm -rf "$results"
    install --directory --owner "$1" --group "$1" "$results"
}

check_results() {
    local owner=$1 ranks=$2
    [ -z "$(find "$results" ! -uid "$owner")" ] || fail "not all of $results belongs to $owner."
    grep -rqE --include summary.json "\"ranks\": $ranks\b" "$results" ||
        fail "no result in $results is from $ranks ranks."
    ! grep -rl --include summary.json '"converged": false' "$results" || fail "a run did not converge."
}

if ! buildah inspect --type image localhost/femfg-system >/dev/null 2>&1; then
    buildah inspect --type image localhost/trixie >/dev/null 2>&1 || make_base
    build --build-arg BASE=localhost/trixie --target system --tag localhost/femfg-system
fi
bash docker/download_wheels.sh
build --build-arg BASE=localhost/femfg-system --tag localhost/femfg
container=$(buildah from --pull-never localhost/femfg)
[ "$(buildah run "$container" -- id -u)" = 1000 ] || fail "the image's user is not 1000."

# The image's own user, in serial.
fresh_results 1000
examples femfg 1
run femfg 1 python3 -c 'import pyvista; p = pyvista.Plotter(off_screen=True)
p.add_mesh(pyvista.Sphere()); assert p.screenshot().std() > 0, "OpenGL drew nothing"'
run femfg 1 python3 -c 'import meshio, netCDF4, pandas, pyarrow, xarray'
check_results 1000 1

# As Compose starts it, for an owner who has no account or home in the image.
fresh_results 4321
examples root 2
run root 2 demos "${@:---quick}"
check_results 4321 2

# Under rootless Docker the caller's folder belongs to root, and only root can write to it.
fresh_results 0
! run 1000 1 true 2>"$work/refusal" || fail "user 1000 could write to root's folder."
grep -q -- "--user root" "$work/refusal" || fail "the refusal does not name the remedy."
run root 1 femfg example hills2d

buildah rm "$container" >/dev/null
echo "The image works." >&2
