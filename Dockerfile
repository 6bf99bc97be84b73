# One static binary in an empty root, run by an unprivileged user.
#
#   docker build -t reckonfs .                      compiles it
#   docker build -t reckonfs --target prebuilt .    takes deploy/bin/reckon, and pulls nothing
#
# The classic builder runs every stage above its target, so `prebuilt` stands before `compiler`.

FROM scratch AS base
COPY deploy/image/etc/ /etc/
# A new volume takes its owner from the folder that it is mounted on.
COPY --chown=7400:7400 deploy/image/volume/ /data/
COPY --chown=7400:7400 deploy/image/volume/ /secrets/
USER 7400:7400
ENV RECKON_DIR=/data/node
ENTRYPOINT ["/usr/bin/reckon"]

FROM base AS prebuilt
COPY deploy/bin/reckon /usr/bin/reckon

FROM rust:1.95-bookworm AS compiler
WORKDIR /source
COPY . .
RUN deploy/build-static

FROM base AS compiled
COPY --from=compiler /source/deploy/bin/reckon /usr/bin/reckon
