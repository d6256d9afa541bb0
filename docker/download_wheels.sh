#!/usr/bin/env bash
# Fills docker/wheels with all that the default image installs, at the versions in constraints.txt.
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-$([ -x .venv/bin/python ] && echo .venv/bin/python || echo python3)}
# The wheels are for the image, not for this machine: Debian 13 has Python 3.13 and glibc 2.41.
target=(--python-version "${IMAGE_PYTHON:-3.13}" --platform manylinux2014_x86_64)
for minor in {17..41}; do
    target+=(--platform "manylinux_2_${minor}_x86_64")
done

# pip judges markers by this machine, so the DOLFINx wheel is named as well.
"$python" -m pip download --quiet --only-binary :all: "${target[@]}" \
    --constraint constraints.txt --dest docker/wheels ".[all]" dolfinx-solver-real hatchling
echo "docker/wheels holds $(du -sh docker/wheels | cut -f 1) of wheels" >&2
