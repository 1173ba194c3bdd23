# From the top of the checkout:  docker build -f deploy/Dockerfile -t sandwich-dask:0.2.0 .
FROM python:3.12-slim

WORKDIR /usr/src/sandwich-dask
COPY pyproject.toml README.md ./
COPY sandwich_dask sandwich_dask
RUN python -m pip install --no-cache-dir ".[all]"

COPY deploy/nightly.toml /etc/sandwich/nightly.toml

RUN useradd --uid 10001 --create-home sandwich
# By number, or Kubernetes cannot verify runAsNonRoot.
USER 10001
WORKDIR /home/sandwich

# No shell in between, so that SIGTERM reaches the job.
ENTRYPOINT ["sandwich"]
CMD ["--help"]
