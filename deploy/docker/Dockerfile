# Build from the project's root: docker build -f deploy/docker/Dockerfile -t coverblip-dist .
FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY coverblip_dist /src/coverblip_dist
COPY deploy/dask.yaml /etc/dask/dask.yaml
RUN pip install --no-cache-dir "/src[s3,twix]"

# Only /tmp and /data are written, so any user will do and the root can be read-only.
ENV HOME=/tmp USER=coverblip NUMBA_CACHE_DIR=/tmp/numba
USER 1000:1000
WORKDIR /data
CMD ["coverblip", "--help"]
