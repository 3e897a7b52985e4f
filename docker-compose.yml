# The team's servers. docs/deployment.md explains them; tests/stack.py starts these same
# commands without Docker.
name: runoff

x-runoff: &runoff
  build: .
  restart: unless-stopped
  init: true

x-patience: &patience
  interval: 15s
  timeout: 10s
  retries: 5
  start_period: 3m

services:
  postgres:
    image: postgres:15.14-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      POSTGRES_INITDB_ARGS: --auth-host=scram-sha-256
    configs:
      - source: databases
        target: /docker-entrypoint-initdb.d/databases.sql
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      <<: *patience
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432"]

  prefect:
    <<: *runoff
    command: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
    environment:
      PREFECT_HOME: /state/prefect
      PREFECT_UI_STATIC_DIRECTORY: /state/prefect/ui
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://servers:${DATABASE_PASSWORD:?set it in .env}@postgres:5432/prefect
      PREFECT_SERVER_DATABASE_TIMEOUT: "120"
      PREFECT_SERVER_DATABASE_CONNECTION_TIMEOUT: "120"
      PREFECT_SERVER_API_AUTH_STRING: runoff:${PREFECT_PASSWORD:?set it in .env}
      PREFECT_UI_API_URL: /api
      PREFECT_SERVER_CORS_ALLOWED_ORIGINS: http://127.0.0.1:4200,http://localhost:4200
      PREFECT_SERVER_ANALYTICS_ENABLED: "false"
      PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT: "false"
      PREFECT_SERVER_REGISTER_BLOCKS_ON_START: "false"
    ports:
      - 127.0.0.1:4200:4200
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/ready')"]

  mlflow:
    <<: *runoff
    command:
      [mlflow, server, --app-name, basic-auth, --host, 0.0.0.0, --port, "5000", --workers, "1",
       --artifacts-destination, /state/artifacts]
    environment:
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg://servers:${DATABASE_PASSWORD:?set it in .env}@postgres:5432/mlflow
      MLFLOW_AUTH_CONFIG_PATH: /config/logins.ini
      MLFLOW_AUTH_ADMIN_PASSWORD: ${MLFLOW_ADMIN_PASSWORD:?set it in .env}
      MLFLOW_FLASK_SERVER_SECRET_KEY: ${MLFLOW_SECRET_KEY:?set it in .env}
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,127.0.0.1:5000,localhost:5000
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_DISABLE_TELEMETRY: "true"
      MLFLOW_MODEL_CATALOG_URI: ""
    configs:
      - source: logins
        target: /config/logins.ini
    volumes:
      - mlflow:/state
    ports:
      - 127.0.0.1:5000:5000
    depends_on:
      postgres: { condition: service_healthy }
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5000/health')"]

  worker:
    <<: *runoff
    command: [runoff, schedule, /ledger]
    environment:
      RUNOFF_HOME: /state/runoff
      RUNOFF_WEBHOOK: ${RUNOFF_WEBHOOK:-}
      PREFECT_HOME: /state/prefect
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: runoff:${PREFECT_PASSWORD:?set it in .env}
      PREFECT_RUNNER_SERVER_ENABLE: "true"
      PREFECT_RUNNER_SERVER_HOST: 127.0.0.1
      PREFECT_RUNNER_SERVER_PORT: "8080"
      MLFLOW_TRACKING_URI: http://mlflow:5000
      MLFLOW_TRACKING_USERNAME: admin
      MLFLOW_TRACKING_PASSWORD: ${MLFLOW_ADMIN_PASSWORD:?set it in .env}
    volumes:
      - ${LEDGER_FOLDER:?set it in .env}:/ledger
      - worker:/state
    depends_on:
      prefect: { condition: service_healthy }
      mlflow: { condition: service_healthy }
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/health')"]

  # Dask runs any code that it is sent and has no login, so none of its ports is published.
  dask-scheduler:
    <<: *runoff
    profiles: [dask]
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]

  dask-worker:
    <<: *runoff
    profiles: [dask]
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --worker-port, "8788", --no-dashboard]
    depends_on:
      dask-scheduler: { condition: service_healthy }
    healthcheck:
      <<: *patience
      test: [CMD, python, -c, "import socket as s; s.create_connection((s.gethostname(), 8788))"]

configs:
  databases:
    content: |
      CREATE ROLE servers LOGIN PASSWORD '${DATABASE_PASSWORD:?set it in .env}';
      CREATE DATABASE prefect OWNER servers;
      CREATE DATABASE mlflow OWNER servers;
      CREATE DATABASE logins OWNER servers;
  logins:
    content: |
      [mlflow]
      database_uri = postgresql+psycopg://servers:${DATABASE_PASSWORD:?set it in .env}@postgres:5432/logins
      admin_username = admin
      default_permission = EDIT
      auth_cache_ttl_seconds = 60

volumes:
  postgres:
  mlflow:
  worker:
