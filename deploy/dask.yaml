# Dask's settings for coverblip's schedulers and workers. Point DASK_CONFIG at this file.
distributed:
  scheduler:
    allowed-failures: 5
  worker:
    # coverblip keeps to the memory limit itself. Its tasks leave nothing that could be spilled,
    # so a paused worker would never wake.
    memory:
      target: false
      spill: false
      pause: false
      terminate: 1.0
    profile:
      enabled: false
