# One image for the coordinator and the agents, on amd64 and arm64. The context is the repository's root.
# BASE can be any Debian with Python 3.11 or newer and its venv module.
ARG BASE=python:3.11-slim

FROM ${BASE} AS dependencies
ARG EXTRAS=excel,parquet
# The dependencies have a stage and a layer of their own, so that a change to the source rebuilds quickly.
# If deploy/wheels holds wheels, it is the only source of packages, and the build needs no network.
COPY pyproject.toml deploy/requirements.py deploy/wheel[s] /wheels/
RUN python3 -m venv /opt/peerfit && cd /wheels \
    && if ls ./*.whl >/dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels; fi \
    && python3 requirements.py pyproject.toml "$EXTRAS" >requirements.txt \
    && /opt/peerfit/bin/pip install --quiet --no-cache-dir --disable-pip-version-check --requirement requirements.txt

FROM dependencies AS build
COPY . /source
RUN /opt/peerfit/bin/pip install --quiet --no-cache-dir --no-index --no-build-isolation --root /built /source \
    && install -D --mode 0644 --target-directory /built/opt/peerfit/compose /source/deploy/compose/*.*

FROM ${BASE}
# A new volume takes its owner from the folder that it is mounted on.
# chown-results is for the folder that Docker makes root's. Only group 10002 can run it: see compose.yaml.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /state --no-log-init peerfit \
    && install -d -o peerfit -g peerfit -m 0700 /state \
    && install -d -o peerfit -g peerfit /results \
    && install -g 10002 -m 4750 /bin/chown /usr/local/bin/chown-results
ENV PATH=/opt/peerfit/bin:/usr/local/bin:/usr/bin:/bin PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /results
CMD ["peerfit", "--help"]
COPY --from=dependencies /opt/peerfit /opt/peerfit
COPY --from=build /built/opt/peerfit /opt/peerfit
