# Build from the repository's root: docker build -f docker/Dockerfile -t emcm .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY emcm emcm
RUN python -m venv /opt/emcm && /opt/emcm/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm
# A new volume takes its owner from the directory that it is mounted on.
RUN useradd --uid 10001 --no-log-init --create-home emcm && install -d -o emcm -g emcm -m 0700 /state
COPY --from=build /opt/emcm /opt/emcm
COPY docker/fleet.yaml /work/fleet.yaml
COPY examples /work/examples
ENV PATH=/opt/emcm/bin:$PATH EMCM_STATE=/state
WORKDIR /work
USER 10001
VOLUME /state
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s CMD ["fleetctl", "status", "--joined"]
CMD ["fleetctl", "up"]
