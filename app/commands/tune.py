"""`runoff tune`."""

import shlex
from datetime import date
from typing import Annotated

import typer

from runoff.commands import options
from runoff.commands.options import date_option


def command(
    ledger: options.LedgerPath,
    as_of: Annotated[date, date_option("--as-of", "Learn from what was known on this date.")],
    out: options.Out,
    model: options.Model = None,
    counts: options.Counts = None,
    grid: options.Grid = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help='Tune only this layer, or "counts". May be repeated.'),
    ] = None,
    trials: Annotated[int, typer.Option(metavar="N", help="Trials of each Optuna search.")] = 30,
    folds: Annotated[int, typer.Option(metavar="N", help="Folds of the cross-validation.")] = 5,
    seed: options.Seed = None,
    threads: options.Threads = None,
    dask: options.Dask = None,
    untracked: options.Untracked = False,
) -> None:
    """Choose a model's covariates and tuning, and write them as a recipe."""
    from runoff.flows.tune import tune
    from runoff.models.tuning.search import Effort
    from runoff.tasks.platform.cluster import connected
    from runoff.tasks.platform.files import check_replaceable
    from runoff.tasks.platform.progress import say
    from runoff.tasks.settings.file import load_settings
    from runoff.tasks.settings.options import with_options
    from runoff.tasks.tune import TUNING_FILES

    settings = load_settings(ledger)
    # `auto` chooses among models, and has no settings of its own to tune.
    model = model or ("hierarchical-glm" if settings.model.name == "auto" else None)
    settings = with_options(
        settings, model=model, counts=counts, grid=grid, seed=seed, threads=threads
    )
    effort = Effort(folds, trials, settings.simulation.seed)
    check_replaceable(out, TUNING_FILES)
    with connected(dask):
        tuned = tune.runner(tracked=not untracked)(settings, as_of, out, effort, only or ())
    say(tuned.summary())
    say(f"Report: {out.resolve() / 'report.html'}")
    verb = "counts" if [each.name for each in tuned.searches] == ["counts"] else "reserve"
    words = [ledger, "--as-of", as_of, "--model", out / "recipe.toml", "--out", verb]
    if tuned.check.untuned_did_better and verb == "reserve":
        verb, since = "backtest", tuned.check.replays[0].since
        models = ["--model", out / "recipe.toml", "--model", tuned.untuned.name]
        words = [ledger, "--from", since, "--to", as_of, *models, "--out", verb]
    say(f"Next: runoff {verb} {shlex.join(map(str, words))}")
