# Build from the top of the checkout:  docker build -f docker/Dockerfile -t dkfem .
# BASE is any Debian or Ubuntu image whose python3 is 3.12 or later.
ARG BASE=debian:13.1-slim

# Empty, unless a folder takes its place:  --build-context wheels=FOLDER
FROM scratch AS wheels
WORKDIR /empty

FROM ${BASE}

ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin \
    HOME=/home/dkfem USER=dkfem LANG=C.UTF-8 \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
    PYTEST_ADDOPTS="-p no:cacheprovider"
WORKDIR /dkfem
ENTRYPOINT ["/dkfem/docker/entrypoint.sh"]
CMD []

# apt is called only for what the base lacks, so a complete base needs no network. Given
# wheels, pip needs none either.
COPY requirements.txt scripts/system_packages.sh /opt/setup/
RUN --mount=type=bind,from=wheels,target=/opt/setup/wheels \
    set -e; \
    command -v python3 || { \
        apt-get update; \
        DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3; \
    }; \
    /opt/setup/system_packages.sh python3; \
    rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb; \
    python3 -m venv /opt/venv; \
    if ls /opt/setup/wheels/*.whl >/dev/null 2>&1; then \
        export PIP_NO_INDEX=1 PIP_FIND_LINKS=/opt/setup/wheels; \
    fi; \
    pip install --quiet --no-cache-dir -r /opt/setup/requirements.txt; \
    useradd --uid 1000 --non-unique --no-create-home --home-dir /home/dkfem dkfem

# The inner loops are compiled into the home folder, which any --user may write to.
COPY . .
RUN set -e; \
    chmod -R a+rX .; \
    pip install --quiet --no-cache-dir --no-index --no-deps --no-build-isolation --editable .; \
    python -m compileall -q dkfem; \
    install -d -o dkfem /home/dkfem out; \
    setpriv --reuid dkfem --regid dkfem --clear-groups python scripts/warm_caches.py; \
    chmod -R a+rwX /home/dkfem out
USER dkfem
