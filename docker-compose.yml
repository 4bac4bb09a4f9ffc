# Brokers for development, and the example worker on each. None has a secret password, so their ports are
# published on loopback only.
#
#   docker compose up -d postgres                           postgres://postroom:postroom@127.0.0.1:5432/postroom
#   docker compose up -d redis                              redis://127.0.0.1:6379
#   docker compose up -d kafka                              kafka://127.0.0.1:9092?group=example
#   docker compose up -d --scale worker-redis=3 worker-redis
name: postroom

# No container name and no published port, either of which would rule out --scale.
x-worker: &worker
  build: .
  init: true
  # A message that kills its worker becomes a dead letter only if the worker is started again.
  restart: unless-stopped
  # The worker's --grace, and 15 s to hand back and close.
  stop_grace_period: 45s
  read_only: true
  tmpfs: [/tmp]
  volumes: [ledger:/data]

services:
  postgres:
    image: postgres:17-alpine
    restart: unless-stopped
    ports: ["127.0.0.1:5432:5432"]
    volumes: [postgres:/var/lib/postgresql/data]
    environment:
      POSTGRES_USER: postroom
      POSTGRES_PASSWORD: postroom
    healthcheck:
      # Over TCP, since the server that sets up a new data folder listens only on a socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postroom]
      interval: 5s
      retries: 12

  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    restart: unless-stopped
    ports: ["127.0.0.1:6379:6379"]
    volumes: [redis:/data]
    healthcheck:
      # While Redis loads its log it answers too, but not with PONG.
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      retries: 12

  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: [kafka:/var/lib/kafka/data]
    environment:
      CLUSTER_ID: cG9zdHJvb20ta2Fma2EtMQ
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # A client goes on to the address that its listener advertises, so the host and the containers need one each.
      KAFKA_LISTENERS: HOST://:9092,CONTAINERS://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,CONTAINERS://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,CONTAINERS:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # No more workers than this can share a topic.
      KAFKA_NUM_PARTITIONS: 6
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "127.0.0.1:9092"]
      interval: 15s
      timeout: 15s
      start_period: 30s

  worker-postgres:
    <<: *worker
    environment:
      POSTROOM_URL: postgres://postroom:postroom@postgres:5432/postroom
    depends_on:
      postgres: { condition: service_healthy }

  worker-redis:
    <<: *worker
    environment:
      POSTROOM_URL: redis://redis:6379
    depends_on:
      redis: { condition: service_healthy }

  worker-kafka:
    <<: *worker
    environment:
      POSTROOM_URL: kafka://kafka:19092?group=example
    depends_on:
      kafka: { condition: service_healthy }

volumes:
  postgres:
  redis:
  kafka:
  ledger:
