# One image for the coordinator, the worker and the command line. From the repository's root:
#
#   docker build -f docker/Dockerfile -t sdmm .
#   cp target/release/sdmm docker/ && docker build -f docker/Dockerfile --target prebuilt -t sdmm .
#
# BASE_IMAGE needs a shell, and a C library no older than the one that the binary was built against.
ARG BASE_IMAGE=debian:bookworm-slim
ARG RUST_IMAGE=rust:1.95-slim-bookworm

FROM ${BASE_IMAGE} AS runtime
# The authorities are for S3, and for peers whose certificates are not pinned.
RUN test -s /etc/ssl/certs/ca-certificates.crt || { \
      apt-get update && apt-get install -y --no-install-recommends ca-certificates && \
      rm -rf /var/lib/apt/lists/*; }
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/sdmm
COPY docker/sdmm-setup docker/sdmm-replica /usr/local/bin/
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /var/lib/sdmm
ENV SDMM_LISTEN=0.0.0.0:8443 SDMM_DATA_DIR=/var/lib/sdmm
EXPOSE 8443
# It finds the server by SDMM_LISTEN, so set that rather than --listen.
HEALTHCHECK --interval=5s --timeout=10s --start-period=30s CMD ["sdmm", "health"]
# sdmm is process 1: it drains on SIGTERM, and starts no children.
ENTRYPOINT ["sdmm"]
CMD ["--help"]

FROM runtime AS prebuilt
# A builder without BuildKit runs this stage on its way to the last. The pattern and the second
# source let it pass when there is no binary.
COPY docker/sdmm-setup docker/sdm[m] /usr/local/bin/

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out && strip /out/bin/sdmm

FROM runtime AS source
COPY --from=build /out/bin/sdmm /usr/local/bin/
