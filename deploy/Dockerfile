# The server. From the repository's root: docker build -f deploy/Dockerfile -t cvvdp-server:0.1.0 .
FROM nvcr.io/nvidia/tritonserver:26.07-py3

COPY model_repository /models
# TF32 is too coarse for the metric. The configs turn it off too.
ENV NVIDIA_TF32_OVERRIDE=0
USER 1000:1000

# gRPC and metrics. HTTP on 8000 is for health checks, and should not be published.
EXPOSE 8001 8002
HEALTHCHECK --start-period=2m CMD ["curl", "-fs", "http://127.0.0.1:8000/v2/health/ready"]
ENTRYPOINT ["tritonserver", "--model-repository=/models", "--model-control-mode=none", "--disable-auto-complete-config", "--strict-readiness=true", "--exit-timeout-secs=20"]
# Four 1080p30 clips at once; docs/capacity.md has the formula. Triton's default of 64 MB would send every frame's
# history through the host.
CMD ["--cuda-memory-pool-byte-size=0:10400000000"]
