"""`runoff study`."""

from typing import Annotated

import typer

from runoff.commands import options

PAPER_SCENARIOS = ("baseline", "claim-mix", "extreme-event", "settlement-change")


def command(
    out: options.Out,
    scenarios: Annotated[
        list[str] | None,
        typer.Option(
            "--scenario", metavar="NAME", help="May be repeated.  [default: the first four]"
        ),
    ] = None,
    models: options.Models = None,
    portfolios: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000, help="Portfolios of each scenario.")
    ] = 20,
    claims: Annotated[
        int | None, typer.Option(metavar="N", help="Claims in each.  [default: as in its paper]")
    ] = None,
    paths: Annotated[int, typer.Option(metavar="N", help="Simulated paths.")] = 200,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the first portfolio.")] = 0,
    reported_only: Annotated[
        bool,
        typer.Option("--reported-only", help="Score RBNS alone, with triangles by report year."),
    ] = False,
    workers: options.Workers = None,
    dask: options.Dask = None,
    untracked: options.Untracked = False,
) -> None:
    """Measure models on many generated portfolios."""
    from runoff.flows.backtest import study
    from runoff.models.portfolios.scenarios import check_portfolio
    from runoff.tasks.backtest.publishing import STUDY_FILES
    from runoff.tasks.backtest.studies import StudyDesign
    from runoff.tasks.platform.cluster import connected
    from runoff.tasks.platform.files import check_replaceable
    from runoff.tasks.reports.terminal import show_evaluation
    from runoff.tasks.settings.file import Settings
    from runoff.tasks.settings.options import recipes_of, with_options

    names = tuple(recipes_of(with_options(Settings(), paths=paths, seed=seed), models))
    chosen = tuple(dict.fromkeys(scenarios or PAPER_SCENARIOS))
    for scenario in chosen:
        check_portfolio(scenario, claims, seed)
    check_replaceable(out, STUDY_FILES, mark="study.csv")
    design = StudyDesign(chosen, names, portfolios, claims, paths, seed, reported_only)
    with connected(dask):
        done = study.runner(tracked=not untracked)(design, out, workers)
    show_evaluation(done.summary(), done.results.main, done.reused, out)
