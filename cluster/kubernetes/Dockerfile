# Build from the root of the repository: docker build -f cluster/kubernetes/Dockerfile -t factorcd:local .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY factorcd /source/factorcd
RUN pip install --no-cache-dir /source && useradd --create-home --uid 1000 factorcd
USER 1000
WORKDIR /home/factorcd
