# One image for the scheduler, the workers and the pipeline. From the root of the checkout:
#
#   docker build -f deploy/Dockerfile -t panelpipe:0.2.0 .
FROM python:3.11-slim AS build
ARG EXTRAS=s3
COPY pyproject.toml README.md LICENSE /source/
COPY panelpipe /source/panelpipe
# pip compiles the bytecode here; the user that runs the image could not write it.
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir "/source[${EXTRAS}]"

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp panelpipe \
    && install --directory --owner 10001 --group 10001 /data
COPY --from=build /opt/venv /opt/venv
COPY pipelines /app/pipelines
COPY panelpipe/example/munnell.csv panelpipe/example/states48.gal panelpipe/example/CREDITS.md /app/panelpipe/example/
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /data
CMD ["panelpipe", "run", "/app/pipelines/example.toml", "-o", "/data/output"]
