# NATS, a controller and two shards. No port is published. See docs/how-to/deploy.md.
#
#   docker compose up --detach --wait
#   docker compose exec controller fleetctl campaign start examples/kv2c-update.yaml
#   docker compose exec controller fleetctl campaign wait 1

x-emcm: &emcm
  build:
    context: .
    dockerfile: docker/Dockerfile
  depends_on: [nats]
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    # Healthy once the process has the broker, and the controller has every shard.
    test: [CMD, fleetctl, status, --joined]
    interval: 10s
    timeout: 10s
    start_period: 30s

services:
  nats:
    image: nats:2.10-alpine
    command: [nats-server, --port, "4222", --http_port, "8222"]
    user: "10001"
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 10s
      timeout: 5s

  controller:
    <<: *emcm
    command: fleetctl up --role controller --nats nats://nats:4222
    volumes:
      - controller:/state
      - ./docker/fleet.yaml:/work/fleet.yaml:ro
      - ./examples:/work/examples:ro

  shard-1:
    <<: *emcm
    command: fleetctl up --role shard --shard 1/2 --nats nats://nats:4222
    volumes:
      - shard-1:/state
      - ./docker/fleet.yaml:/work/fleet.yaml:ro

  shard-2:
    <<: *emcm
    command: fleetctl up --role shard --shard 2/2 --nats nats://nats:4222
    volumes:
      - shard-2:/state
      - ./docker/fleet.yaml:/work/fleet.yaml:ro

volumes:
  controller:
  shard-1:
  shard-2:
