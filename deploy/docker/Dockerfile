# From the repository's root: docker build -f deploy/docker/Dockerfile -t scene-unmix:cpu .
# The base may be any Debian that has Python 3.14, with its venv module.
ARG BASE=python:3.14-slim-trixie
FROM ${BASE}

# Rasterio's wheels need the system's Expat. Debian keeps only its newest version, so it cannot be pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 --user-group --no-create-home --home-dir /tmp unmix \
    && install -d -o unmix -g unmix /data /var/cache/numba

ENV PATH=/opt/venv/bin:$PATH
COPY . /src
# Bokeh draws Dask's dashboard.
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --prefer-binary "/src[all]" "bokeh>=3.10"

# A worker that paused for want of memory would hold up every round, and nothing would wake it.
ENV DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/var/cache/numba \
    PYTHONUNBUFFERED=1

USER 1000:1000
# The demo tests the install and compiles the kernels. Numba reads its cache only if it can write there too.
RUN scene-unmix demo -o /tmp/demo \
    && find /tmp -mindepth 1 -user unmix -delete \
    && chmod -R a+rwX /var/cache/numba

WORKDIR /data
ENTRYPOINT ["scene-unmix"]
CMD ["--help"]
