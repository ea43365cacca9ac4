# docker compose up --build --scale worker=4
# Settings go in a file .env beside this one; docs/operations.md lists them.

# A name without a value is passed through if it is set.
x-settings: &settings
  UNSKETCH_REDIS_URL: redis://:${REDIS_PASSWORD:-unsketch}@redis:6379/0
  UNSKETCH_LEASE_SECONDS:
  UNSKETCH_BLAS_THREADS:
  UNSKETCH_LOG_LEVEL:

x-unsketch: &unsketch
  build: .
  restart: unless-stopped
  stop_grace_period: 15s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7.4-alpine
    user: redis
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --maxmemory
      - ${REDIS_MAXMEMORY:-4gb}
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${REDIS_PASSWORD:-unsketch}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:-unsketch}
    volumes: ["redis-data:/data"]
    networks: [store]
    restart: unless-stopped
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 2s
      timeout: 3s
      retries: 60

  api:
    <<: *unsketch
    command: [unsketch-server, serve, --workers, "0"]
    environment:
      <<: *settings
      UNSKETCH_API_KEYS:
      # Inside its container the API must listen on every address, but it is published on loopback
      # alone. Set UNSKETCH_API_KEYS before you change that in `ports`.
      UNSKETCH_ALLOW_UNAUTHENTICATED: "true"
      UNSKETCH_ALLOWED_HOSTS: ${UNSKETCH_ALLOWED_HOSTS:-api}
      UNSKETCH_RETENTION_SECONDS:
      UNSKETCH_MAX_BODY_BYTES:
      UNSKETCH_MAX_JSON_DEPTH:
      UNSKETCH_MAX_TEXT_CELLS:
      UNSKETCH_MAX_MODES:
      UNSKETCH_MAX_MODE_SIZE:
      UNSKETCH_MAX_MEASUREMENTS:
      UNSKETCH_MAX_JOB_MEMORY:
      UNSKETCH_MAX_JOB_SECONDS:
      UNSKETCH_MAX_QUEUED_JOBS:
      UNSKETCH_MAX_WAITING_CLIENTS:
      UNSKETCH_MAX_WAIT_SECONDS:
      UNSKETCH_MAX_DOWNLOAD_BYTES:
    ports: ["127.0.0.1:${PUBLISH_PORT:-8000}:8000"]
    networks: [default, store]
    healthcheck:
      test:
        - CMD
        - python3
        - -c
        - import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000, 3); c.request('GET', '/healthz'); assert c.getresponse().status == 200
      interval: 10s
      timeout: 5s
      start_period: 20s

  worker:
    <<: *unsketch
    command: [unsketch-server, worker]
    environment: *settings
    networks: [store]
    healthcheck:
      test: [CMD, unsketch-server, worker, --check]
      interval: 30s
      timeout: 15s
      start_period: 20s

networks:
  store:
    internal: true

volumes:
  redis-data:
