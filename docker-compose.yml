# A cluster on one machine, with made-up data. See docs/deployment.md.
name: recservice

x-client: &client
  RECSERVICE_TOKEN: ${RECSERVICE_ADMIN_TOKEN:?see docs/deployment.md}

x-recservice: &recservice
  build: .
  environment: *client
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-server: &server
  <<: *recservice
  restart: unless-stopped
  environment:
    <<: *client
    RECSERVICE_ADMIN_TOKEN: ${RECSERVICE_ADMIN_TOKEN:?see docs/deployment.md}
    RECSERVICE_NODE_TOKEN: ${RECSERVICE_NODE_TOKEN:?see docs/deployment.md}
    RECSERVICE_ZOOKEEPER_CREDENTIALS: recservice:${ZOOKEEPER_PASSWORD:?see docs/deployment.md}
    RECSERVICE_LISTEN: 0.0.0.0:7470
    RECSERVICE_HTTP: 0.0.0.0:7471
    RECSERVICE_HTTP_HOSTS: proxy
    RECSERVICE_KAFKA: kafka:9092
    RECSERVICE_ZOOKEEPER: zookeeper:2181
  healthcheck:
    test: [CMD, recservice, status, --server, "127.0.0.1:7470"]
    interval: 5s
    timeout: 10s
    start_period: 2m

x-node: &node
  <<: *server
  stop_grace_period: 60s # Up to 30 s to hand partitions over, and 20 s to stop.
  depends_on:
    kafka: {condition: service_healthy}
    zookeeper: {condition: service_healthy}
    demo-snapshot: {condition: service_completed_successfully}

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # Kafka's own topics would otherwise wait for three brokers.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      timeout: 20s
      start_period: 1m

  zookeeper:
    image: zookeeper:3.9
    restart: unless-stopped
    environment:
      ZOO_ADMINSERVER_ENABLED: "false"
      ZOO_AUTOPURGE_PURGEINTERVAL: 1 # In hours. By default its log grows for ever.
    volumes: ["zookeeper:/data", "zookeeper-log:/datalog"]
    healthcheck:
      test: [CMD, zkServer.sh, status]
      interval: 10s
      timeout: 20s
      start_period: 1m

  node-1:
    <<: *node
    command: node --snapshots /snapshots --data /data --advertise node-1:7470
    volumes: ["snapshots:/snapshots:ro", "node-1:/data"]

  node-2:
    <<: *node
    command: node --snapshots /snapshots --data /data --advertise node-2:7470
    volumes: ["snapshots:/snapshots:ro", "node-2:/data"]

  node-3:
    <<: *node
    command: node --snapshots /snapshots --data /data --advertise node-3:7470
    volumes: ["snapshots:/snapshots:ro", "node-3:/data"]

  proxy:
    <<: *server
    command: proxy
    ports: ["127.0.0.1:7470:7470", "127.0.0.1:7471:7471"] # Loopback only: there is no TLS.
    depends_on:
      node-1: {condition: service_healthy}
      node-2: {condition: service_healthy}
      node-3: {condition: service_healthy}

  demo-snapshot:
    <<: *recservice
    command: build /demo/follows.csv --out /snapshots
    volumes: ["./deploy/demo:/demo:ro", "snapshots:/snapshots"]

  demo-query:
    <<: *recservice
    command: standing add /standing/popular-with-friends.toml --server proxy:7470
    volumes: ["./examples/standing:/standing:ro"]
    depends_on:
      proxy: {condition: service_healthy}

  demo-events:
    <<: *recservice
    command: publish /demo/events.csv --wait --server proxy:7470
    volumes: ["./deploy/demo:/demo:ro"]
    depends_on:
      # A standing query fires only on events that come after it.
      demo-query: {condition: service_completed_successfully}

volumes:
  kafka:
  zookeeper:
  zookeeper-log:
  snapshots:
  node-1:
  node-2:
  node-3:
