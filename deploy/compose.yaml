name: cvvdp

services:
  server:
    image: cvvdp-server:0.1.0
    build: {context: .., dockerfile: deploy/Dockerfile}
    # With these two, the server does not start without its GPU.
    command: [--model-config-name=gpu]
    environment: {CVVDP_SERVER_DEVICE: gpu}
    ports: ["127.0.0.1:8001:8001", "127.0.0.1:8002:8002"]
    restart: unless-stopped
    healthcheck:  # Compose does not restart an unhealthy container, so this stops one whose fused model has died.
      test: [CMD-SHELL, "if /opt/cvvdp/alive.sh; then curl -fs http://127.0.0.1:8000/v2/health/ready; else kill 1; exit 1; fi"]
      start_period: 2m
    stop_grace_period: 30s
    shm_size: 1gb  # each request reaches the fused model through /dev/shm
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]

  client:
    profiles: [client]
    image: cvvdp-client:0.1.0
    build: {context: .., dockerfile: deploy/client.Dockerfile}
    command: [doctor, --server, "server:8001"]
    volumes: ["${MEDIA:-.}:/data"]
    depends_on:
      server: {condition: service_healthy}
