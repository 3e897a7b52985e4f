"""A book's registered model in MLflow: its versions, its alias and its history."""

import getpass
import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from runoff.data_contracts.errors import InputError
from runoff.models.model import FittedModel
from runoff.tasks.platform import tracking
from runoff.tasks.platform.environment import set_defaults
from runoff.tasks.registry import pyfunc
from runoff.tasks.registry.history import Event, History, User

if TYPE_CHECKING:
    from mlflow import MlflowClient

EXPERIMENT, ALIAS = "registry", "champion"
LONGEST_NAME = 100
_ABSENT = "RESOURCE_DOES_NOT_EXIST"


@dataclass(frozen=True)
class Store:
    """The registered model `name`.

    Each step of its history is a parameter of a run, since MLflow lets no parameter be changed.
    """

    name: str
    client: "MlflowClient"
    experiment_id: str

    def identify(self, claimed: str | None) -> User:
        """The user: the server's login if it has one, else the claimed name or the system's."""
        if claimed and not (len(claimed) <= LONGEST_NAME and claimed.isprintable()):
            raise InputError(f"Give --user as plain text, of up to {LONGEST_NAME} characters.")
        login = _login()
        if login and claimed and claimed != login:
            raise InputError(
                f"MLflow knows you as {login}, not as {claimed}. Leave --user out, or log in "
                "with MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD."
            )
        return User(login or (claimed or "").strip() or getpass.getuser(), bool(login))

    def history(self) -> History:
        """Every step, including those whose run someone has since deleted."""
        from mlflow.entities import ViewType

        query, events, page = f"params.review_of = '{self.name}'", [], None
        while True:
            runs = self.client.search_runs(
                [self.experiment_id], query, ViewType.ALL, page_token=page
            )
            events += [_event(run) for run in runs]
            if not (page := runs.token):
                return History(self.name, sorted(events, key=lambda event: event.time))

    def record(self, event: Event) -> None:
        """Add a step, in the current run if there is one. It counts once its parameters are in."""
        from mlflow.entities import Param

        title = f"{self.name} version {event.version} {event.action} by {event.user}"
        run = tracking.run_id() or self.client.create_run(self.experiment_id).info.run_id
        self.client.update_run(run, "FINISHED", title[:250])
        step = [Param("review_of", self.name), Param("review", event.model_dump_json())]
        self.client.log_batch(run, params=step)

    def show(self, history: History) -> None:
        """Label each version with its status, for MLflow's own pages."""
        for event in history.submissions:
            status = history.status(event.version)
            self.client.set_model_version_tag(self.name, str(event.version), "status", status)

    def alias(self) -> int | None:
        """The version that holds the alias."""
        model = self._registered()
        return int(model.aliases[ALIAS]) if model and ALIAS in model.aliases else None

    def move_alias(self, version: int | None) -> None:
        """Give the alias to this version, or to none."""
        if version is not None:
            self.client.set_registered_model_alias(self.name, ALIAS, str(version))
        elif self.alias() is not None:
            self.client.delete_registered_model_alias(self.name, ALIAS)

    def register(self, model: FittedModel, description: str | None) -> tuple[int, str]:
        """Store the model with the current run, as a new version. Gives it and its digest."""
        run = self.client.get_run(str(tracking.run_id())).info
        with tempfile.TemporaryDirectory() as folder:
            stored = pyfunc.save(model, Path(folder) / "model")
            digest = hashlib.sha256(stored.read_bytes()).hexdigest()
            tracking.log_folder(Path(folder))
        if self._registered() is None:
            self.client.create_registered_model(self.name, description="A runoff reserving model.")
        tags = {"model": model.recipe.name, "fitted_at": str(model.as_of)}
        created = self.client.create_model_version(
            self.name, f"{run.artifact_uri}/model", run.run_id, tags, description=description
        )
        return int(created.version), digest

    def model(self, submission: Event) -> FittedModel:
        """A version's fitted model, exactly as it was submitted."""
        run = self.client.get_model_version(self.name, str(submission.version)).run_id
        with tempfile.TemporaryDirectory() as folder:
            path = self.client.download_artifacts(run, f"model/{pyfunc.MODEL_FILE}", folder)
            content = Path(path).read_bytes()
        if hashlib.sha256(content).hexdigest() != submission.digest:
            raise InputError(
                f"Version {submission.version} of {self.name} was changed after it was submitted. "
                "Restore MLflow's artifacts from a backup, or submit a new version."
            )
        return FittedModel.from_json(content.decode())

    def attach(self, version: int, evidence: str) -> None:
        """Point a version at the run that holds its latest comparison."""
        self.client.set_model_version_tag(self.name, str(version), "evidence_run_id", evidence)

    def _registered(self) -> Any:
        from mlflow.exceptions import MlflowException

        try:
            return self.client.get_registered_model(self.name)
        except MlflowException as error:
            if error.error_code == _ABSENT:
                return None
            raise


@contextmanager
def opened(name: str) -> Iterator[Store]:
    """The store, with MLflow's failures turned into a message."""
    set_defaults()
    with tracking.reaching_mlflow(optional=False):
        yield Store(name, *tracking.open_experiment(EXPERIMENT, optional=False))


def _event(run: Any) -> Event:
    try:
        return Event.model_validate_json(run.data.params["review"])
    except (KeyError, ValidationError):
        raise InputError(
            f"The review in MLflow run {run.info.run_id} cannot be read. Upgrade runoff."
        ) from None


def _login() -> str | None:
    """Who the server takes the user for, if it asks for a login at all."""
    from mlflow.utils.credentials import get_default_host_creds
    from mlflow.utils.rest_utils import http_request, verify_rest_response

    uri, path = tracking.tracking_uri(), "/api/2.0/mlflow/users/current"
    if not uri.startswith("http"):
        return None
    response = http_request(get_default_host_creds(uri), path, "GET")
    if response.status_code == HTTPStatus.NOT_FOUND:
        return None
    return str(verify_rest_response(response, path).json()["user"]["username"])
