# A scheduler, two workers and one run of the example pipeline. From the root of the checkout:
#
#   docker compose -f deploy/compose/compose.yaml build
#   docker compose -f deploy/compose/compose.yaml run --rm pipeline
#   docker compose -f deploy/compose/compose.yaml down
#
# Whoever can reach a Dask scheduler can run code on it, so no port is published. See docs/clusters.md.
name: panelpipe

x-panelpipe: &panelpipe
  image: panelpipe:0.2.0
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  networks: [cluster]
  environment:
    DASK_TEMPORARY_DIRECTORY: /data
  # Workers read the sources and the stores themselves, so each container sees them at the same paths.
  volumes:
    - data:/data

services:
  scheduler:
    <<: *panelpipe
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8787/health')"]
      interval: 3s
      retries: 20

  worker:
    <<: *panelpipe
    command:
      [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GiB, --death-timeout, "120",
       --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 4g
    depends_on:
      scheduler:
        condition: service_healthy

  pipeline:
    <<: *panelpipe
    command: [panelpipe, run, /app/pipelines/example.toml, -o, /data/output, --scheduler, "tcp://scheduler:8786"]
    depends_on:
      scheduler:
        condition: service_healthy
      worker:
        condition: service_started

networks:
  cluster:
    # No route out either. Remove this line when sources or stores are at URLs.
    internal: true

volumes:
  data:
