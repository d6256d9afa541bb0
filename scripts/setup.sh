#!/usr/bin/env bash
# Creates .venv with femfg and its test tools, at the versions in constraints.txt.
#
# STACK      conda for conda-forge's FEniCSx, or wheel; by default what .venv has, or else conda
#            if micromamba, mamba or conda is on the path
# MPI        mpich, or with conda openmpi
# VENV       another folder than .venv
# EXTRA      the optional libraries; by default dev
# --upgrade  for the wheel, takes the newest versions instead
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "error: $*" >&2
    exit 1
}

# A name on the PATH may be a pyenv shim that fails, so each candidate has to run.
usable() {
    "$1" -c 'import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

candidates() {
    printf '%s\n' python3.12 python3.13 python3 python3.14 python
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python
    if command -v uv >/dev/null; then
        uv python find '>=3.12' 2>/dev/null || true
    fi
}

find_python() {
    local candidate
    while read -r candidate; do
        if usable "$candidate"; then
            echo "$candidate"
            return
        fi
    done < <(if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; else candidates; fi)
    fail "no Python 3.12 or later with venv was found. Install one (apt install python3-venv on" \
        "Debian 13 or Ubuntu 24.04, pyenv install 3.12, or uv python install 3.12), or name one" \
        "with PYTHON=/path/to/python."
}

find_conda() {
    local tool
    for tool in micromamba mamba conda; do
        command -v $tool && return
    done
    return 1
}

with_conda() {
    local conda wanted
    conda=$(find_conda) || fail "STACK=conda needs micromamba, mamba or conda on the path."
    wanted=$(cat environment.yml)
    if [ "${MPI:-mpich}" != mpich ]; then
        wanted=$(sed "s/- mpich=.*/- $MPI/" environment.yml)
    fi
    if [ "$wanted" != "$(cat "$venv/environment.yml" 2>/dev/null)" ]; then
        echo "Creating $venv with conda-forge's FEniCSx, which takes a few minutes" >&2
        scratch=$(mktemp -d)
        trap 'rm -rf "$scratch"' EXIT
        echo "$wanted" >"$scratch/environment.yml"
        rm -rf "$venv"
        CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true \
            "$conda" env create --quiet --prefix "$venv" --file "$scratch/environment.yml" >&2 ||
            fail "$conda could not create the environment. STACK=wheel does without it."
        mv "$scratch/environment.yml" "$venv"
    fi
    local template
    template=$(cat scripts/activate.sh)
    printf '%s%q%s\n' "${template%@PREFIX@*}" "$venv" "${template#*@PREFIX@}" >"$venv/bin/activate"
    echo "Installing femfg and its other libraries" >&2
    "$venv/bin/python" scripts/install_into_fenicsx.py --editable --extra "$extra" \
        --constraint constraints.txt
}

with_wheel() {
    local compiler=${CC:-gcc} versions=(--constraint constraints.txt) python
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "the DOLFINx wheel is for Linux on x86-64. Use conda or Docker: see docs/installation.md."
    command -v "${compiler%% *}" >/dev/null ||
        fail "no C compiler ($compiler) was found, and femfg compiles its forms." \
            "Install one (apt install gcc), or name one with CC=."
    if [ -d "$venv/conda-meta" ] || ! usable "$venv/bin/python"; then
        python=$(find_python)
        echo "Creating $venv with $("$python" --version)" >&2
        "$python" -m venv --clear "$venv"
    fi
    [ -f "$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
        fail "Python's C headers are missing. Install them (apt install python3-dev)."
    [ "${1:-}" != --upgrade ] || versions=(--upgrade --upgrade-strategy eager)
    echo "Installing femfg with a third party's wheel of DOLFINx, PETSc and MPICH. With micromamba," \
        "mamba or conda on the path, a new $venv gets conda-forge's official build instead." >&2
    "$venv/bin/python" -m pip install --quiet "${versions[@]}" --editable ".[$extra]"
}

venv=${VENV:-.venv} extra=${EXTRA:-dev}
[[ $venv == /* ]] || venv=$PWD/$venv
if [ -n "$(ls -A "$venv" 2>/dev/null)" ] && [ ! -d "$venv/conda-meta" ] && [ ! -f "$venv/pyvenv.cfg" ]; then
    fail "$venv is no environment, and would be replaced. Move it."
fi
if [ -z "${STACK:-}" ]; then
    STACK=wheel
    if [ ! -f "$venv/pyvenv.cfg" ] && [ -z "${PYTHON:-}" ] && find_conda >/dev/null; then
        STACK=conda
    fi
fi
case $STACK in
conda) with_conda ;;
wheel) with_wheel "$@" ;;
*) fail "STACK is $STACK, but should be conda or wheel." ;;
esac
