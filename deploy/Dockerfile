# The server. From the repository's root: docker build -f deploy/Dockerfile -t cvvdp-server:0.1.0 .
FROM nvcr.io/nvidia/tritonserver:26.07-py3 AS triton

FROM triton AS build
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends g++ python3-dev && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN python3 -m pip wheel --no-cache-dir --no-deps -w /wheels -Ccmake.define.CVVDP_REQUIRE_NATIVE=ON /source

FROM triton
# The fused model needs only the engines, so the client's other dependencies stay out, and Triton keeps its own numpy.
# NVIDIA's container runtime mounts the OpenCL driver, but older versions leave out the file that names it.
RUN --mount=from=build,source=/wheels,target=/wheels \
    python3 -m pip install --no-cache-dir --break-system-packages --no-deps /wheels/*.whl \
    && python3 -m pip install --no-cache-dir --break-system-packages psutil==7.2.2 pyopencl==2026.1.5 \
    && mkdir -p /etc/OpenCL/vendors \
    && echo libnvidia-opencl.so.1 >/etc/OpenCL/vendors/nvidia.icd
COPY model_repository /models
COPY deploy/fused_repository /fused
COPY deploy/image /opt/cvvdp
# TF32 is too coarse for the metric. The configs turn it off too.
ENV NVIDIA_TF32_OVERRIDE=0
# The driver caches compiled kernels in the home folder, and the root file system may be read-only.
ENV HOME=/tmp
ENV CVVDP_SERVER_HEARTBEAT=/tmp/cvvdp-heartbeat
# Otherwise malloc gives each frame's buffers back to the system, and the next frame has to fault them in again.
ENV MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=67108864
USER 1000:1000

# gRPC and metrics. HTTP on 8000 is for health checks, and should not be published.
EXPOSE 8001 8002
HEALTHCHECK --start-period=2m CMD ["sh", "-c", "/opt/cvvdp/alive.sh && curl -fs http://127.0.0.1:8000/v2/health/ready"]
# NVIDIA's entry point sets up compatibility with older drivers. Flags given to the container follow these, and win.
ENTRYPOINT ["/opt/nvidia/nvidia_entrypoint.sh", "/opt/cvvdp/start.sh", "--model-repository=/models", "--model-repository=/fused", "--model-load-thread-count=1", "--model-control-mode=none", "--disable-auto-complete-config", "--strict-readiness=true", "--exit-timeout-secs=20"]
