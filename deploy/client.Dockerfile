# The client, with the native engine. docker build -f deploy/client.Dockerfile -t cvvdp-client:0.1.0 .
FROM python:3.12-bookworm AS build
# Such as [cluster,s3], for a scheduler and its workers.
ARG EXTRAS=""
COPY . /source
RUN python -m venv /opt/cvvdp \
    && /opt/cvvdp/bin/pip install --no-cache-dir -Ccmake.define.CVVDP_REQUIRE_NATIVE=ON "/source${EXTRAS}"

FROM python:3.12-slim-bookworm
COPY --from=build /opt/cvvdp /opt/cvvdp
ENV PATH=/opt/cvvdp/bin:$PATH MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /data
# An image that cannot score a file is not built.
RUN cvvdp-client doctor --engine native
ENTRYPOINT ["cvvdp-client"]
