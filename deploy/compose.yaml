# A scheduler, four workers and one job:
#   FLOWS=/srv/lanl docker compose -f deploy/compose.yaml run --build --rm job
# No port is published and the network is internal: whoever reaches Dask can run code on it.
name: dxq

x-dxq: &dxq
  image: dxq
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  networks: [cluster]
  volumes:
    - ${FLOWS:?set FLOWS to the folder of flow files}:/data/flows:ro
    - results:/data/results

services:
  scheduler:
    <<: *dxq
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    entrypoint: [dask, scheduler, --port, "8786", --no-dashboard]

  worker:
    <<: *dxq
    pull_policy: never
    entrypoint: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    depends_on: [scheduler]
    deploy:
      replicas: 4

  job:
    <<: *dxq
    pull_policy: never
    command: [monitor, netflow, flows, --out, results/monitor, --report, --scheduler, "tcp://scheduler:8786", --workers, "4"]
    depends_on: [worker]

networks:
  cluster:
    internal: true

volumes:
  results:
