# From the root of the project: docker build -f ops/Dockerfile -t nearcopy .

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out && mkdir /out/data

FROM debian:bookworm-slim
COPY --from=build /out/bin/nearcopy /usr/local/bin/
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
VOLUME /data
# Listening beyond loopback needs NEARCOPY_TOKEN. The master comes from NEARCOPY_MASTER.
ENV NEARCOPY_DATA=/data/copy NEARCOPY_LISTEN=0.0.0.0:7070
EXPOSE 7070
ENTRYPOINT ["nearcopy"]
CMD ["serve"]
