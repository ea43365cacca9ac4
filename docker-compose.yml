# docker compose up --build --scale worker=4
# Settings go in a file .env beside this one; docs/operations.md lists them.

# A name without a value is passed through if it is set.
x-settings: &settings
  UNSKETCH_REDIS_URL: redis://:${REDIS_PASSWORD:-unsketch}@redis:6379/0
  UNSKETCH_STORAGE_URL: ${UNSKETCH_STORAGE_URL:-file:///blobs}
  UNSKETCH_MIN_FREE_DISK:
  UNSKETCH_LEASE_SECONDS:
  UNSKETCH_GRACE_SECONDS:
  UNSKETCH_BLAS_THREADS:
  UNSKETCH_WORKER_THREADS:
  UNSKETCH_LOG_LEVEL:

x-unsketch: &unsketch
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.12-slim}
  restart: unless-stopped
  stop_grace_period: 15s
  read_only: true
  tmpfs: [/tmp]
  volumes: ["blobs:/blobs"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: ${REDIS_IMAGE:-redis:7.4-alpine}
    user: redis
    # Redis knows no GiB and no fractions, so its --maxmemory is turned into bytes.
    entrypoint:
      - sh
      - -ec
      - |
        for word; do
          shift
          [ "$$last" != --maxmemory ] || word=$$(echo "$$word" | awk '{
            size = tolower($$0); gsub(/ /, "", size); unit = size; sub(/^[0-9.]+/, "", unit)
            if (size !~ /^[0-9]+(\.[0-9]+)?([kmgt]i?)?b?$$/) {
              print "REDIS_MAXMEMORY cannot be read. Write it as in 8GiB." > "/dev/stderr"; exit 1
            }
            power = unit ~ /^[kmgt]/ ? index("kmgt", substr(unit, 1, 1)) : 0
            for (bytes = size + 0; power > 0; power--) bytes *= length(unit) > 1 ? 1024 : 1000
            printf "%.0f", bytes
          }')
          set -- "$$@" "$$word"
          last=$$word
        done
        exec "$$@"
      - sh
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
      UNSKETCH_TENANTS:
      UNSKETCH_METRICS_KEYS:
      UNSKETCH_TENANT_SHARE:
      UNSKETCH_MAX_RUNNING_PER_TENANT:
      UNSKETCH_MAX_STORAGE_BYTES:
      UNSKETCH_ROOT_PATH:
      # Inside its container the API must listen on every address, but it is published on loopback
      # alone. Set keys before you change that in `ports`.
      UNSKETCH_ALLOW_UNAUTHENTICATED: "true"
      UNSKETCH_ALLOWED_HOSTS: ${UNSKETCH_ALLOWED_HOSTS:-api}
      UNSKETCH_RETENTION_SECONDS:
      UNSKETCH_MAX_BODY_BYTES:
      UNSKETCH_MAX_UPLOAD_MEMORY:
      UNSKETCH_UPLOAD_STALL_SECONDS:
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
      UNSKETCH_MAX_CONVERTED_BYTES:
      UNSKETCH_MAX_DOWNLOAD_MEMORY:
      UNSKETCH_DOWNLOAD_STALL_SECONDS:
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
    # The grace, and a minute more.
    stop_grace_period: 1m${UNSKETCH_GRACE_SECONDS:-0}s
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
  blobs:
