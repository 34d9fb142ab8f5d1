# Build and use: docs/containers.md. Singularity.def runs the same two scripts.
ARG BASE=debian:bookworm-20250520-slim
FROM ${BASE}

COPY workflows/container/dependencies.sh workflows/container/requirements.txt \
     /src/workflows/container/
RUN sh /src/workflows/container/dependencies.sh

COPY setup.cfg pyproject.toml README.md LICENSE /src/
COPY fodbids /src/fodbids
COPY workflows/container/install.sh /src/workflows/container/
RUN sh /src/workflows/container/install.sh && rm -rf /src
COPY workflows/presets /opt/fodbids/presets

ENV LANG=C.UTF-8 NUMBA_CACHE_DIR=/opt/fodbids/kernels
LABEL org.opencontainers.image.title=fodbids org.opencontainers.image.licenses=MIT
WORKDIR /tmp
ENTRYPOINT ["fodbids"]
