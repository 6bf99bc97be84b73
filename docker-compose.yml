# Three metaservers, four datanodes and the gateway, on one host:
#
#   docker compose up -d --build          then open http://127.0.0.1:9870
#
# THIS CLUSTER IS INSECURE: nothing is encrypted, and callers are believed about who they are. It is
# shielded only by publishing three ports, on loopback. Anyone who can run a program on this host can
# read and change every file. docker-compose.secure.yml turns on TLS and tokens.
#
# docs/operating/ covers growing it, and clusters of several hosts.

x-server: &server
  build:
    context: .
    target: ${RECKON_IMAGE_TARGET:-compiled}
  environment:
    RECKON_INSECURE: "true"
    RECKON_LISTEN: 0.0.0.0:7400
    RECKON_METRICS: 0.0.0.0:7401
    RECKON_META: meta1,meta2,meta3
    RECKON_SUPERUSER: ${RECKON_SUPERUSER:-reckon}
    RECKON_LOG: ${RECKON_LOG:-info}
    RECKON_LOG_FORMAT: ${RECKON_LOG_FORMAT:-text}
  healthcheck:
    test: [CMD, reckon, health, --metrics, "127.0.0.1:7401"]
    interval: 5s
    timeout: 6s
    start_period: 30s
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  # `reckon admin retrieve` keeps a backup here while it reads it.
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

services:
  meta1:
    <<: *server
    command: metaserver --advertise meta1 --peers meta1,meta2,meta3
    volumes: ["meta1:/data"]
  meta2:
    <<: *server
    command: metaserver --advertise meta2 --peers meta1,meta2,meta3
    volumes: ["meta2:/data"]
  meta3:
    <<: *server
    command: metaserver --advertise meta3 --peers meta1,meta2,meta3
    volumes: ["meta3:/data"]

  datanode1:
    <<: *server
    command: datanode --advertise datanode1
    volumes: ["datanode1:/data"]
  datanode2:
    <<: *server
    command: datanode --advertise datanode2
    volumes: ["datanode2:/data"]
  datanode3:
    <<: *server
    command: datanode --advertise datanode3
    volumes: ["datanode3:/data"]
  datanode4:
    <<: *server
    command: datanode --advertise datanode4
    volumes: ["datanode4:/data"]

  gateway:
    <<: *server
    # The host cannot reach the datanodes, so hdfs:// blocks pass through the gateway.
    command: >-
      gateway --listen 0.0.0.0:9870 --hdfs 0.0.0.0:8020 --s3 0.0.0.0:9878
      --hdfs-relay 127.0.0.1:${RECKON_HDFS_PORT:-8020}
    ports:
      - 127.0.0.1:${RECKON_HTTP_PORT:-9870}:9870
      - 127.0.0.1:${RECKON_HDFS_PORT:-8020}:8020
      - 127.0.0.1:${RECKON_S3_PORT:-9878}:9878

  # Spares. Each starts once its profile is named: docker compose --profile datanode5 up -d
  meta4:
    <<: *server
    profiles: [meta4]
    command: metaserver --advertise meta4 --join meta1,meta2,meta3
    volumes: ["meta4:/data"]
  meta5:
    <<: *server
    profiles: [meta5]
    command: metaserver --advertise meta5 --join meta1,meta2,meta3
    volumes: ["meta5:/data"]
  datanode5:
    <<: *server
    profiles: [datanode5]
    command: datanode --advertise datanode5
    volumes: ["datanode5:/data"]
  datanode6:
    <<: *server
    profiles: [datanode6]
    command: datanode --advertise datanode6
    volumes: ["datanode6:/data"]

volumes:
  meta1:
  meta2:
  meta3:
  meta4:
  meta5:
  datanode1:
  datanode2:
  datanode3:
  datanode4:
  datanode5:
  datanode6:
