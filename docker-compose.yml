# Needs POSTGRES_PASSWORD, REDIS_PASSWORD and a first API key: see docs/deployment.md.
name: outlay

x-outlay: &outlay
  build: .
  init: true
  env_file: .env
  # The passwords go into these as they are, so they must be letters and digits.
  environment:
    OUTLAY_DATABASE_URL: postgresql://outlay:${POSTGRES_PASSWORD:?set it in .env}@postgres/outlay
    OUTLAY_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis/0

x-long-running: &long-running
  restart: unless-stopped
  # Longer than a worker takes to drain and hand its job back.
  stop_grace_period: 60s
  depends_on:
    migrate:
      condition: service_completed_successfully
    redis:
      condition: service_healthy

services:
  migrate:
    <<: *outlay
    command: [migrate]
    depends_on:
      postgres:
        condition: service_healthy

  api:
    <<: [*outlay, *long-running]
    command: [serve, --host, 0.0.0.0]
    ports:
      - ${OUTLAY_LISTEN:-127.0.0.1:8000}:8000
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz?need=reads')"]
      interval: 10s
      timeout: 5s
      start_period: 30s

  worker:
    <<: [*outlay, *long-running]
    command: [worker]
    healthcheck:
      test: [CMD, outlay, worker, --check]
      interval: 30s
      timeout: 15s
      start_period: 30s

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: outlay
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, outlay]
      interval: 5s
      retries: 12

  redis:
    image: redis:7
    restart: unless-stopped
    # It carries only job ids, and the workers resend what it loses, so it keeps nothing on disk.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s

volumes:
  postgres:
