# A scheduler, two workers and a driver on one machine. No port is published.
x-container: &container
  image: coverblip-dist
  pull_policy: never
  user: ${OWNER:-1000:1000}
  init: true
  volumes:
    - ${DATA:?set DATA to the folder of your scans}:/data

services:
  scheduler:
    <<: *container
    command: [dask, scheduler, --interface=eth0, --no-dashboard, "--dashboard-address=127.0.0.1:0"]

  worker:
    <<: *container
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --interface=eth0
      - --nthreads=2
      - --memory-limit=4GiB
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  driver:
    <<: *container
    command:
      - coverblip
      - batch
      - scans.csv
      - dictionary.toml
      - results
      - --scheduler=tcp://scheduler:8786
    depends_on: [worker]
