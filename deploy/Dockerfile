# From the repository's root: docker build -f deploy/Dockerfile -t skatter:0.2.0 .
ARG BASE=python:3.12-slim
FROM $BASE AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ zlib1g-dev
RUN python -m venv /opt/skatter
COPY pyproject.toml README.md LICENSE /src/
COPY skatter /src/skatter
RUN /opt/skatter/bin/pip install --no-cache-dir "/src[slurm,kubernetes,s3,gcs]"

FROM $BASE
COPY --from=build /opt/skatter /opt/skatter
# Numba's cache is keyed on the processor. This target suits x86-64 machines since 2013; use "generic" elsewhere.
ARG CPU=x86-64-v3
ENV PATH=/opt/skatter/bin:$PATH NUMBA_CPU_NAME=$CPU NUMBA_CPU_FEATURES="" \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MPLCONFIGDIR=/tmp/matplotlib
RUN NUMBA_CACHE_DIR=/opt/skatter/kernels skatter compile \
    && chmod -R a+rX /opt/skatter/kernels && rm -rf /tmp/matplotlib && useradd --uid 1000 skatter
ENV SKATTER_KERNELS=/opt/skatter/kernels
USER 1000
WORKDIR /tmp
CMD ["skatter", "--help"]
