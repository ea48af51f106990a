# A pool on one machine: Postgres, a coordinator at https://localhost:8443, and six worker domains.
#
#   docker compose up -d                        build it, make its secrets, and start it
#   docker compose up -d --scale worker-a=3     three replicas in one domain
#   docker compose --profile ha up -d           a second coordinator, at https://localhost:8444
#   docker compose run --rm client multiply a.csv b.csv -t 2 -s 1
#
# Whoever controls this machine sees every share. Privacy needs domains that others operate.

x-sdmm: &sdmm
  image: ${SDMM_IMAGE:-sdmm:local}
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: &logging
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

# Root, since new volumes belong to it.
x-setup: &setup
  <<: *sdmm
  user: "0"
  cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
  entrypoint: [sdmm-setup]
  healthcheck: {disable: true}

x-coordinator: &coordinator
  <<: *sdmm
  command: [serve]
  restart: unless-stopped
  stop_grace_period: 35s
  environment:
    SDMM_ADMIN_KEY_FILE: /secrets/admin/api.key
    SDMM_DATABASE_URL_FILE: /secrets/coordinator/database.url
    SDMM_STORAGE_KEY_FILE: /secrets/coordinator/storage.key
    SDMM_TLS_CERT: /secrets/coordinator/tls.crt
    SDMM_TLS_KEY: /secrets/coordinator/tls.key
  volumes:
    - admin-secrets:/secrets/admin:ro
    - coordinator-secrets:/secrets/coordinator:ro
    - matrices:/var/lib/sdmm
  networks:
    public: &either {aliases: [coordinator]}
    database: {}
    domain-a: *either
    domain-b: *either
    domain-c: *either
    domain-d: *either
    domain-e: *either
    domain-f: *either
  depends_on:
    postgres: {condition: service_healthy}

x-worker: &worker
  <<: *sdmm
  entrypoint: [sdmm-replica]
  restart: unless-stopped
  stop_grace_period: 35s
  environment:
    SDMM_COORDINATOR: https://coordinator:8443
    SDMM_API_KEY_FILE: /secrets/api.key
    SDMM_CA_CERT: /secrets/ca.crt
  depends_on:
    # Named too so that workers stop first, and can still leave the pool.
    coordinator: {condition: service_started}
    worker-keys: {condition: service_completed_successfully}

x-admin: &admin
  SDMM_SERVER: https://coordinator:8443
  SDMM_API_KEY_FILE: /secrets/admin/api.key
  SDMM_CA_CERT: /secrets/admin/ca.crt

services:
  secrets:
    <<: *setup
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: ${SDMM_TARGET:-source}
      args:
        BASE_IMAGE: ${SDMM_BASE_IMAGE:-debian:bookworm-slim}
        RUST_IMAGE: ${SDMM_RUST_IMAGE:-rust:1.95-slim-bookworm}
    command: secrets coordinator localhost 127.0.0.1 ${SDMM_HOSTS:-}
    network_mode: none
    volumes:
      - admin-secrets:/secrets/admin
      - coordinator-secrets:/secrets/coordinator
      - database-secrets:/secrets/database

  postgres:
    image: ${SDMM_POSTGRES_IMAGE:-postgres:17-bookworm}
    restart: unless-stopped
    stop_signal: SIGINT
    logging: *logging
    environment:
      POSTGRES_USER: sdmm
      POSTGRES_DB: sdmm
      POSTGRES_PASSWORD_FILE: /secrets/password
    volumes:
      - database-secrets:/secrets:ro
      - database:/var/lib/postgresql/data
    networks: [database]
    healthcheck:
      # Over TCP, which is closed while the cluster is being made.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=sdmm]
      interval: 3s
      start_period: 60s
    depends_on:
      secrets: {condition: service_completed_successfully}

  coordinator:
    <<: *coordinator
    ports: ["${SDMM_PUBLISH:-127.0.0.1:8443}:8443"]

  coordinator-2:
    <<: *coordinator
    profiles: [ha]
    ports: ["${SDMM_PUBLISH_2:-127.0.0.1:8444}:8443"]

  # One key for each volume under /secrets/domains. A worker mounts only its own.
  worker-keys:
    <<: *setup
    command: [worker-keys]
    environment: *admin
    networks: [public]
    volumes:
      - admin-secrets:/secrets/admin:ro
      - key-a:/secrets/domains/a
      - key-b:/secrets/domains/b
      - key-c:/secrets/domains/c
      - key-d:/secrets/domains/d
      - key-e:/secrets/domains/e
      - key-f:/secrets/domains/f
    depends_on:
      coordinator: {condition: service_healthy}

  worker-a:
    <<: *worker
    networks: [domain-a]
    volumes: ["key-a:/secrets:ro", "shares-a:/var/lib/sdmm"]
  worker-b:
    <<: *worker
    networks: [domain-b]
    volumes: ["key-b:/secrets:ro", "shares-b:/var/lib/sdmm"]
  worker-c:
    <<: *worker
    networks: [domain-c]
    volumes: ["key-c:/secrets:ro", "shares-c:/var/lib/sdmm"]
  worker-d:
    <<: *worker
    networks: [domain-d]
    volumes: ["key-d:/secrets:ro", "shares-d:/var/lib/sdmm"]
  worker-e:
    <<: *worker
    networks: [domain-e]
    volumes: ["key-e:/secrets:ro", "shares-e:/var/lib/sdmm"]
  worker-f:
    <<: *worker
    networks: [domain-f]
    volumes: ["key-f:/secrets:ro", "shares-f:/var/lib/sdmm"]

  # The command line, with the admin key, in the folder SDMM_FILES.
  client:
    <<: *sdmm
    profiles: [client]
    environment: *admin
    healthcheck: {disable: true}
    networks: [public]
    working_dir: /files
    volumes:
      - admin-secrets:/secrets/admin:ro
      - ${SDMM_FILES:-../examples/data}:/files:ro

# A domain reaches the coordinators and nothing else: no other domain, no database, no outside host.
networks:
  public:
  database: &internal {internal: true}
  domain-a: *internal
  domain-b: *internal
  domain-c: *internal
  domain-d: *internal
  domain-e: *internal
  domain-f: *internal

volumes:
  database:
  matrices:
  admin-secrets:
  coordinator-secrets:
  database-secrets:
  key-a:
  key-b:
  key-c:
  key-d:
  key-e:
  key-f:
  shares-a:
  shares-b:
  shares-c:
  shares-d:
  shares-e:
  shares-f:
