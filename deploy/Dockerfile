# From the repository's root: docker build -f deploy/Dockerfile -t dxq .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY dxq /src/dxq
RUN pip install --no-cache-dir "/src[s3]" \
    && useradd --uid 10001 --create-home dxq \
    && install -d -o dxq -g dxq /data /data/results

# Compiled kernels and font lists go to /tmp, so the root file system can be read-only.
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 10001
WORKDIR /data
ENTRYPOINT ["dxq"]
CMD ["--help"]
