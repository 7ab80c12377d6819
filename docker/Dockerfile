# hpcmlmc with Open MPI, PETSc and SLEPc, for multi-rank runs on one machine. See docs/guides/docker.md.

FROM debian:bookworm AS run

WORKDIR /opt/hpcmlmc
# The system packages come first and alone, so that a change to the source does not install them again.
COPY scripts/setup.sh scripts/apt-install.sh scripts/find_bindings.py scripts/
RUN scripts/setup.sh --system \
    && scripts/apt-install.sh make procps \
    && rm -rf /var/lib/apt/lists/*

# With the ids of the host's user, the files that a run leaves in /data are that user's.
ARG USER_ID=1000
ARG GROUP_ID=1000
RUN groupadd --non-unique --gid "$GROUP_ID" hpcmlmc \
    && useradd --no-log-init --create-home --uid "$USER_ID" --gid "$GROUP_ID" hpcmlmc \
    && mkdir /data \
    && chown -R hpcmlmc: /opt/hpcmlmc /data

COPY --chown=hpcmlmc:hpcmlmc . .
USER hpcmlmc
RUN PIP_NO_CACHE_DIR=1 make env

ENV PATH=/opt/hpcmlmc/.venv/bin:$PATH
# One rank controls and mostly sleeps, so there may be more ranks than cores.
ENV OMPI_MCA_rmaps_base_oversubscribe=1
# A container may not read another process's memory, which is Open MPI's first choice for large messages.
ENV OMPI_MCA_btl_vader_single_copy_mechanism=none
# Apptainer mounts the user's home, whose Python packages would come before Debian's.
ENV PYTHONNOUSERSITE=1
WORKDIR /data
# On TERM, mpirun kills the ranks within a second. It passes USR1 on, and the run saves and stops.
STOPSIGNAL SIGUSR1
ENTRYPOINT ["/opt/hpcmlmc/docker/entrypoint.sh"]
CMD ["--help"]


FROM run AS test

WORKDIR /opt/hpcmlmc
USER root
RUN scripts/apt-install.sh calculix-ccx chromium \
    && rm -rf /var/lib/apt/lists/*
USER hpcmlmc
CMD ["make", "test"]
