# A collector with Elasticsearch and Kibana on one machine. docs/install.md has the commands.
# UNTRIED: this file passes `docker compose config`, but its containers have never been run.
name: catchment

services:
  collector:
    build:
      context: ../../dist
      dockerfile: ../deploy/compose/Dockerfile
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:8053:8053"]
    volumes: ["collector:/var/lib/catchment-collector"]
    configs:
      - {source: collector, target: /etc/catchment/collector.toml}

  # Reached only from the other containers, and so over plain HTTP.
  elasticsearch:
    image: elasticsearch:${ELASTIC_VERSION:-9.1.0}
    restart: unless-stopped
    mem_limit: 4g
    volumes: ["elasticsearch:/usr/share/elasticsearch/data"]
    environment:
      discovery.type: single-node
      xpack.security.enabled: "true"
      xpack.security.http.ssl.enabled: "false"
      ELASTIC_PASSWORD: ${ELASTIC_PASSWORD:?put it into .env}
    healthcheck:
      test: curl --silent --fail --user "elastic:$$ELASTIC_PASSWORD" localhost:9200
      interval: 10s
      retries: 30

  # Kibana may not sign in as `elastic`, and its own user starts without a password.
  kibana-password:
    image: elasticsearch:${ELASTIC_VERSION:-9.1.0}
    depends_on:
      elasticsearch: {condition: service_healthy}
    entrypoint:
      - curl
      - --silent
      - --show-error
      - --fail
      - --retry
      - "10"
      - --user
      - elastic:${ELASTIC_PASSWORD}
      - --header
      - "Content-Type: application/json"
      - --data
      - '{"password": "${KIBANA_PASSWORD:?put it into .env}"}'
      - http://elasticsearch:9200/_security/user/kibana_system/_password

  kibana:
    image: kibana:${ELASTIC_VERSION:-9.1.0}
    restart: unless-stopped
    depends_on:
      kibana-password: {condition: service_completed_successfully}
    ports: ["127.0.0.1:5601:5601"]
    environment:
      ELASTICSEARCH_HOSTS: http://elasticsearch:9200
      ELASTICSEARCH_USERNAME: kibana_system
      ELASTICSEARCH_PASSWORD: ${KIBANA_PASSWORD}

configs:
  collector:
    content: |
      [settings]
      listen = "0.0.0.0:8053"

      [elasticsearch]
      urls = ["http://elasticsearch:9200"]
      username = "elastic"
      password = "${ELASTIC_PASSWORD}"
      insecure_plain_http = true

volumes:
  collector:
  elasticsearch:
