# One image for the scheduler, the workers and the client. From the repository's root:
#   docker build -f deploy/Dockerfile -t daskseis .
ARG BASE=python:3.14.8-slim-trixie

FROM ${BASE} AS build
COPY pyproject.toml README.md LICENSE /source/
COPY daskseis /source/daskseis
RUN python -m venv /opt/daskseis && /opt/daskseis/bin/pip install --no-cache-dir "/source[s3]"

FROM ${BASE}
COPY --from=build /opt/daskseis /opt/daskseis
COPY deploy/dask.yaml /etc/dask/daskseis.yaml
RUN useradd --uid 1000 --no-create-home daskseis && install -d -o 1000 -g 1000 /data
# Dask owns the cores, so the numerical libraries get one thread each. Whatever is written outside /data
# goes to /tmp, so the image works read-only and under any user id.
ENV PATH=/opt/daskseis/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MKL_NUM_THREADS=1
USER 1000:1000
WORKDIR /data
CMD ["daskseis", "--help"]
