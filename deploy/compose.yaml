# A cluster on one host. From this folder:
#   sh certificates.sh
#   export DATA=/path/to/surveys OWNER="$(id -u):$(id -g)"
#   docker compose up --build --detach --scale worker=4
#   docker compose run --rm client daskseis run flow.toml --scheduler tls://scheduler:8786
name: daskseis

x-member: &member
  image: daskseis
  pull_policy: never
  user: ${OWNER:?set OWNER to the uid:gid that owns the data and the certificates}
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ${DATA:?set DATA to the folder of inputs and results}:/data
    - ./certs:/certs:ro
    - /tmp  # Numba's cache, and what a worker spills from memory.

services:
  scheduler:
    <<: *member
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: [dask, scheduler, --protocol, tls, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787"]
    ports:
      - 127.0.0.1:8787:8787  # The dashboard has no login. The scheduler's own port is not published.
    restart: unless-stopped

  worker:
    <<: *member
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "2", --memory-limit, 3500MiB,
              --lifetime, 6h, --lifetime-stagger, 30m, --lifetime-restart,
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    cpus: 2
    mem_limit: 4g
    depends_on: [scheduler]
    restart: unless-stopped

  client:
    <<: *member
    profiles: [client]
    command: [daskseis, run, flow.toml, --scheduler, "tls://scheduler:8786"]
    depends_on: [scheduler]
