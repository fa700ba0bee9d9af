# The demo overlay's containers, for a laptop. See docs/guides/deployment.md.
name: perpro

x-any: &any
  user: ${PERPRO_USER:?set it to the id of the user who can read ./secrets}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
x-perpro: &perpro
  <<: *any
  image: perpro:0.2.0
  pull_policy: never
x-envoy: &envoy
  <<: *any
  image: envoyproxy/envoy:v1.40.2
  entrypoint: []
  command: [envoy, --config-path, /etc/perpro/envoy/envoy.yaml, --disable-hot-restart, --concurrency, "1"]

services:
  ruote:
    <<: *perpro
    command: [perpro, engine, --config, /etc/engine/config/ruote.toml]
    volumes:
      - ./overlays/demo:/etc/engine/config:ro
  ruote-sidecar:
    <<: *perpro
    network_mode: service:ruote
    command: [perpro, sidecar, --config, /etc/perpro/config/sidecar.toml]
    environment: {PERPRO_DATABASE: "sqlite:////data/perpro.db"}
    volumes:
      - ./base/ruote:/etc/perpro/config:ro
      - ./secrets/perpro-trust:/etc/perpro/trust:ro
      - ./secrets/ruote-perpro:/etc/perpro/keys:ro
      - ./secrets/ruote-tls:/etc/perpro/tls:ro
      - ruote:/data
  ruote-envoy:
    <<: *envoy
    network_mode: service:ruote
    volumes: ["./envoy:/etc/perpro/envoy:ro", "./secrets/ruote-tls:/etc/perpro/tls:ro"]

  courier:
    <<: *perpro
    command: [perpro, engine, --config, /etc/engine/config/courier.toml]
    volumes:
      - ./overlays/demo:/etc/engine/config:ro
      - ./overlays/demo:/etc/engine/repository/com.example/delivery/1.0.0:ro
      - ./secrets/courier-perpro/password:/etc/engine/account/password:ro
  courier-sidecar:
    <<: *perpro
    network_mode: service:courier
    command: [perpro, sidecar, --config, /etc/perpro/config/sidecar.toml]
    environment: {PERPRO_DATABASE: "sqlite:////data/perpro.db"}
    volumes:
      - ./base/courier:/etc/perpro/config:ro
      - ./secrets/perpro-trust:/etc/perpro/trust:ro
      - ./secrets/courier-perpro:/etc/perpro/keys:ro
      - ./secrets/courier-tls:/etc/perpro/tls:ro
      - courier:/data
  courier-envoy:
    <<: *envoy
    network_mode: service:courier
    volumes: ["./envoy:/etc/perpro/envoy:ro", "./secrets/courier-tls:/etc/perpro/tls:ro"]

  gateway:
    <<: *perpro
    command: [perpro, gateway, --config, /etc/perpro/config/gateway.toml]
    environment: {PERPRO_DATABASE: "sqlite:////data/perpro.db", PERPRO_PUBLIC_URL: "https://localhost:8443"}
    ports: ["127.0.0.1:8443:8443"]
    volumes:
      - ./base/gateway:/etc/perpro/config:ro
      - ./secrets/gateway-perpro:/etc/perpro/keys:ro
      - ./secrets/gateway-tls:/etc/perpro/tls:ro
      - ./secrets/gateway-client-tls:/etc/perpro/client:ro
      - gateway:/data

volumes: {gateway: {}, ruote: {}, courier: {}}
