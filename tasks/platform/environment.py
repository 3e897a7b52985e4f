"""Settings that Prefect and MLflow read from the environment, made before either is imported."""

import os
from pathlib import Path

from runoff.data_contracts.errors import InputError
from runoff.tasks.platform.files import home

# Claims data is confidential, so nothing may call home.
_PRIVATE = {
    "DO_NOT_TRACK": "true",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "GX_ANALYTICS_ENABLED": "false",
}
# The command prints its own results and errors. Prefect's logs still reach its web page.
_QUIET = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# A server that is down is reported within seconds, not after MLflow's default of minutes.
_PROMPT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2", "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1"}


def set_defaults() -> None:
    """Turn off telemetry and chatter, except where the user has chosen otherwise."""
    for name, value in (_PRIVATE | _QUIET | _PROMPT).items():
        os.environ.setdefault(name, value)
    if not os.environ.get("PREFECT_API_URL"):
        os.environ.setdefault("PREFECT_HOME", str(state_folder("prefect")))


def state_folder(name: str) -> Path:
    """A folder of embedded state, created if need be."""
    folder = home() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be created: {error.strerror}. Set RUNOFF_HOME to a folder that can "
            "be written, or run with --untracked."
        ) from error
    return folder
