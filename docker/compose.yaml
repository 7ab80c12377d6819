# RANKS=5 docker compose -f docker/compose.yaml run --rm mpi run /opt/hpcmlmc/configs/panel.toml
# docker compose -f docker/compose.yaml run --rm test
# See docs/guides/docker.md.

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile
  args:
    USER_ID: ${USER_ID:-1000}
    GROUP_ID: ${GROUP_ID:-1000}

x-service: &service
  init: true
  shm_size: 1gb  # ranks talk through /dev/shm, which has 64 MB by default

services:
  mpi:
    <<: *service
    image: hpcmlmc
    build:
      <<: *build
      target: run
    environment:
      RANKS: ${RANKS:-3}
    command: ["run", "/opt/hpcmlmc/configs/panel.toml"]
    volumes:
      - ${DATA:-..}:/data
    stop_grace_period: 1m

  test:
    <<: *service
    image: hpcmlmc-test
    build:
      <<: *build
      target: test
