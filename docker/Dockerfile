# femfg on the DOLFINx wheel. From the repository's root:
#     docker build --platform linux/amd64 -f docker/Dockerfile -t femfg .
ARG BASE=debian:trixie-slim

FROM ${BASE} AS system
# Forms are compiled at run time, and PyVista draws through OSMesa. A base that already has these
# packages, such as this stage saved earlier, needs no network.
RUN packages="ca-certificates gcc libc6-dev libosmesa6 python3-dev python3-venv"; \
    dpkg --status $packages >/dev/null 2>&1 || { \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends $packages \
        && rm -rf /var/lib/apt/lists/*; }

FROM system
ENV PATH=/opt/venv/bin:$PATH \
    VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow
# Mounted rather than copied, so that the wheels stay out of the image.
RUN --mount=type=bind,target=/source \
    cd /source \
    && { [ "$(uname -m)" = x86_64 ] || { \
        echo "error: the DOLFINx wheel is for x86-64. Build with --platform linux/amd64." >&2; exit 1; }; } \
    && if ls docker/wheels/*.whl >/dev/null 2>&1; then \
        export PIP_NO_INDEX=1 PIP_FIND_LINKS=/source/docker/wheels; fi \
    && python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint constraints.txt hatchling \
    && pip install --no-cache-dir --constraint constraints.txt --no-build-isolation ".[all]"

COPY benchmarks /opt/femfg/benchmarks
COPY demos /opt/femfg/demos
COPY meshes /opt/femfg/meshes
COPY docker/entrypoint.sh /opt/femfg/
RUN chmod -R a+rX /opt/femfg \
    && useradd --create-home --uid 1000 femfg \
    && install --directory --owner femfg --group femfg /results

USER femfg
WORKDIR /results
ENTRYPOINT ["bash", "/opt/femfg/entrypoint.sh"]
CMD ["demos"]
