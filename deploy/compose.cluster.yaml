# A Dask scheduler and its workers, which see $MEDIA as /data. Dask runs whatever its clients send: publish no more.
name: cvvdp-cluster

x-node: &node
  image: cvvdp-cluster:0.1.0
  build: {context: .., dockerfile: deploy/client.Dockerfile, args: {EXTRAS: "[cluster,s3]"}}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *node
    entrypoint: [dask]
    command: [scheduler, --port, "8786", --no-dashboard]
    environment: {DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL: 60s}
    ports: ["127.0.0.1:8786:8786"]
    restart: unless-stopped

  worker:
    <<: *node
    entrypoint: [dask]
    command: [worker, "tcp://scheduler:8786", --nthreads, "4", --memory-limit, 8GiB, --no-dashboard]
    volumes: ["${MEDIA:-.}:/data:ro"]
    restart: unless-stopped
    deploy:
      replicas: 2
      resources:
        limits: {cpus: "4", memory: 8g}

  client:
    <<: *node
    profiles: [client]
    volumes: ["${MEDIA:-.}:/data"]
    depends_on: [scheduler, worker]
