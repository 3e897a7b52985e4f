# One image for the Prefect server, the MLflow server, the worker and Dask, so that they agree.
FROM python:3.11.13-slim-bookworm

ENV PYTHONUNBUFFERED=1 DO_NOT_TRACK=true MLFLOW_DISABLE_TELEMETRY=true
WORKDIR /source
COPY . .
RUN pip install --no-cache-dir -c constraints.txt ".[postgres,dask]" \
    && useradd --uid 1000 --create-home runoff \
    && install -d -o runoff -g runoff /state

USER runoff
WORKDIR /state
CMD ["runoff", "--help"]
