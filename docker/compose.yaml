# DATA=/folder/with/cubes docker compose -f docker/compose.yaml up --build
#
# A dask scheduler runs any code that reaches it, so every port is published on loopback only.
x-common: &common
  build:
    context: ..
    dockerfile: docker/Dockerfile
  volumes:
    - ${DATA:?Set DATA to the folder with your cubes}:/data
    - scratch:/scratch
  # A cube that has to be staged is written there by one container, and read by the others.
  environment: &environment
    DASK_TEMPORARY_DIRECTORY: /scratch

services:
  scheduler:
    <<: *common
    command: dask scheduler --host 0.0.0.0 --port 8786 --dashboard-address 0.0.0.0:8787
    ports:
      - "127.0.0.1:8786:8786"
      - "127.0.0.1:8787:8787"
  worker:
    <<: *common
    command: dask worker tcp://scheduler:8786 --nthreads 2 --memory-limit 4GB
    depends_on: [scheduler]
    deploy:
      replicas: 2
  jupyter:
    <<: *common
    command: jupyter lab --ip 0.0.0.0 --port 8888 --no-browser
    environment:
      <<: *environment
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    depends_on: [scheduler]
    ports:
      - "127.0.0.1:8888:8888"

volumes:
  scratch:
