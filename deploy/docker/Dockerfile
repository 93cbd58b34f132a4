# Build from the project's root: docker build -f deploy/docker/Dockerfile -t coverblip-dist .
FROM python:3.11-slim

COPY pyproject.toml README.md /src/
COPY coverblip_dist /src/coverblip_dist
COPY deploy/dask.yaml /etc/dask/dask.yaml
RUN pip install --no-cache-dir "/src[s3,twix]"
# For every kind of processor that the image may run on, so that no container compiles.
RUN coverblip compile --portable

# Only /tmp and /data are written, so any user will do and the root can be read-only.
ENV HOME=/tmp USER=coverblip
USER 1000:1000
WORKDIR /data
CMD ["coverblip", "--help"]
