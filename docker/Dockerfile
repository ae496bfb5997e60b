# Build from the top of the checkout:  docker build -f docker/Dockerfile -t fe-aposteriori .
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS environment
ENV FE_APOSTERIORI_CACHE=/opt/fe_aposteriori
COPY docker/build-environment docker/toolchain.txt docker/libraries.txt docker/clients.txt /setup/
RUN prefix=$(PIP_NO_CACHE_DIR=1 /setup/build-environment) \
    && ln -s "$prefix" /opt/fe_aposteriori/current && rm -rf "$prefix/logs"

FROM environment AS package
COPY setup.cfg pyproject.toml README.md /source/
COPY fe_aposteriori /source/fe_aposteriori
RUN /opt/fe_aposteriori/current/bin/pip install --no-deps --no-build-isolation /source

FROM ${BASE}
# Firedrake compiles its kernels as it runs, so the compilers and headers stay.
COPY docker/build-environment docker/toolchain.txt docker/libraries.txt docker/clients.txt /setup/
RUN /setup/build-environment --system-packages && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 researcher && install -d -o researcher /data
COPY --from=package /opt/fe_aposteriori /opt/fe_aposteriori
# Kernels are cached where any user can write, so that "--user $(id -u)" works.
ENV PATH=/opt/fe_aposteriori/current/bin:$PATH OMP_NUM_THREADS=1 LOOPY_NO_CACHE=1 \
    XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/cache/matplotlib \
    PYOP2_CACHE_DIR=/tmp/cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/tmp/cache/tsfc \
    OMPI_MCA_plm_rsh_agent=false
USER researcher
WORKDIR /data
ENTRYPOINT ["fe-aposteriori"]
CMD ["--help"]
