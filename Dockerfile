FROM python:3.15-slim-trixie AS base
# Numba keys its cache by the CPU's name and features. With both fixed, it hits on any machine.
ENV NUMBA_CPU_NAME=generic \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/tmp/kernels \
    PATH=/opt/recservice/bin:$PATH \
    PYTHONUNBUFFERED=1

FROM base AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY recservice recservice
# Those two call every kernel that a server needs. The cache is also keyed by the sources' paths, which must not move.
RUN python -m venv /opt/recservice \
    && pip install --no-cache-dir --constraint constraints.txt '.[avro]' \
    && NUMBA_CACHE_DIR=/opt/recservice/kernels recservice demo --no-serve \
    && NUMBA_CACHE_DIR=/opt/recservice/kernels python -I -c \
    "from recservice.node.warm_up import warm_up_communities; warm_up_communities()"

FROM base
# A new Docker volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --no-create-home recservice \
    && install -d -o recservice -g recservice /data /snapshots
COPY --from=build /opt/recservice /opt/recservice
COPY deploy/entrypoint.sh /entrypoint.sh
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
EXPOSE 7470 7471
ENTRYPOINT ["/bin/sh", "/entrypoint.sh"]
CMD ["--help"]
