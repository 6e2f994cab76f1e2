# One image holds the operator and the server. The result has no shell and runs as a non-root user.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG RUN_IMAGE=gcr.io/distroless/cc-debian12:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
# jemalloc fixes its page size when it is built, and some arm64 kernels use 64 KiB pages.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    if [ "$(uname -m)" = aarch64 ]; then export JEMALLOC_SYS_WITH_LG_PAGE=16; fi \
    && cargo build --release --locked \
    && install -D -s target/release/replistore /out/usr/local/bin/replistore \
    && install -d /out/data

FROM ${RUN_IMAGE}
LABEL org.opencontainers.image.title="Replistore" \
      org.opencontainers.image.description="A Redis-compatible server and the Kubernetes operator that runs it" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /out/usr/local/bin/replistore /usr/local/bin/replistore
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["/usr/local/bin/replistore"]
CMD ["server"]
