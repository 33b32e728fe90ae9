"""One sweep from start to end: check, plan, run, store."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

from sejax.errors import SweepError
from sejax.results import Results, load_results, store
from sejax.results.batches import batch_name
from sejax.results.manifest import write_manifest
from sejax.results.tables import write_runs_csv
from sejax.sweep.pools.fleet import Fleet
from sejax.sweep.spec import Spec, make_spec
from sejax.sweep.survey import Survey, Surveyor, read_compatible

_Tell = Callable[[str], None]
_LOG_SECONDS = 20  # between updates of the progress bar when it goes to a file
_FRUITLESS_WORKERS = 3
_LOCK_SECONDS = 5


def run_sweep(
    file: str | os.PathLike[str] | None = None, *, quiet: bool = False, **settings: Any
) -> Results:
    """Run every learner on every game, store the runs in the folder `out`, and return them.

    Repeating a call resumes it, and asking for more computes only what is new.

    Args:
        file: A TOML sweep file, which `settings` override.
        quiet: Show no progress bar and no notes. Warnings are still issued.
        **settings: The keys of a sweep file: `games`, `learners`, `out`, `instances`, `seeds`,
            `episodes`, `eval_every`, `eval_at`, `metrics`, `base_seed`, `tolerance`, `stop_early`,
            `save_policies`, `device`, `workers`, `memory`, `batch_size` and `scheduler`. `games`,
            `learners` and `metrics` are lists, or mappings from labels. Besides text as on the
            command line, a game can be a `Game` or a function from a key to one, a learner can be
            a `Learner`, and a metric a function of the game and the learner's state.

    Raises:
        ValueError: For bad input, or a folder that holds a conflicting sweep or is in use.
    """
    unchecked: list[str] = []
    results = execute(make_spec(file, **settings), quiet=quiet, warn=unchecked.append)
    categories = {w["text"]: w["category"] for runs in results for w in runs.record["warnings"]}
    for text in (*unchecked, *results.warnings):
        warnings.warn(text, _category(categories.get(text)), stacklevel=2)
    return results


def execute(
    spec: Spec, *, quiet: bool, warn: _Tell, on_start: Callable[[], None] = lambda: None
) -> Results:
    """Carry out a sweep. `on_start` is called when the workers are up, and a core may be idle."""
    notify: _Tell = (lambda _: None) if quiet else print_note
    read_compatible(spec)  # the quickest refusal comes before the workers start
    with contextlib.closing(Fleet(spec, notify, print_note)) as fleet:
        import filelock  # noqa: F401  # while the workers start
        import tqdm  # noqa: F401

        fleet.muster()
        on_start()
        surveyor = Surveyor(spec, fleet, notify, warn)
        if not spec.out.exists():
            surveyor.survey()  # a refusal should leave no empty folder behind
        if fleet.cluster:
            return _outlast_workers(surveyor, quiet)
        return _work(surveyor, quiet)


def dry_run(spec: Spec, warn: _Tell) -> str:
    """Check a sweep and describe its runs, batches and memory, without writing anything."""
    with contextlib.closing(Fleet(spec, print_note, print_note)) as fleet:
        fleet.muster()
        return Surveyor(spec, fleet, print_note, warn).survey().in_detail()


def print_note(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr)


def _work(surveyor: Surveyor, quiet: bool) -> Results:
    """Hold the folder, and run what it lacks."""
    out = surveyor.spec.out
    with store.locked(out):
        survey = surveyor.survey()
        if survey.changes_manifest:
            write_manifest(out, survey.manifest)
        for path in survey.damaged:
            print_note(f"{path} is damaged. Its runs are redone.")
            path.unlink()
        if survey.runs_left and len(survey.manifest["versions"]) > 1:
            surveyor.notify(
                f"{out} mixes runs from different versions, listed in {store.MANIFEST}."
            )
        surveyor.notify(survey.summary())
        _run(survey, surveyor.fleet, quiet)
        results = load_results(out)
        write_runs_csv(results)
        return results


def _run(survey: Survey, fleet: Fleet, quiet: bool) -> None:
    from tqdm import tqdm

    out, versions = survey.spec.out, survey.manifest["versions"]
    with tqdm(
        total=survey.runs,
        initial=survey.runs - survey.runs_left,
        unit="run",
        disable=quiet or not survey.runs_left,
        smoothing=0.05,
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else _LOG_SECONDS,
    ) as bar:
        for plan in survey.plans:
            for batch, finished in fleet.run(plan):
                if finished.versions not in versions:
                    versions.append(finished.versions)
                    write_manifest(out, survey.manifest)
                games = (batch.pair.files | finished.files).items()
                files = {name: content for name, content in games if not (out / name).exists()}
                files[batch_name(batch.pair.id, *batch.runs[0])] = finished.content
                store.add_files(out, files)
                bar.update(len(batch.runs))


def _outlast_workers(surveyor: Surveyor, quiet: bool) -> Results:
    """While a cluster has no workers, leave the folder free for a sweep that has some."""
    from sejax.sweep.pools.cluster import Vacated

    cluster, out = surveyor.fleet.cluster, surveyor.spec.out
    assert cluster
    stored_at_each_loss: list[int] = []
    told = False
    while True:
        try:
            return _work(surveyor, quiet)
        except store.InUse:
            if not stored_at_each_loss:
                raise
            if not told:
                print_note(f"Waiting for the other sweep that is now writing to {out}.")
            told = True
            time.sleep(_LOCK_SECONDS)
        except Vacated:
            stored_at_each_loss.append(sum(1 for _ in (out / store.BATCHES).glob("*.npz")))
            if stored_at_each_loss.count(stored_at_each_loss[-1]) > _FRUITLESS_WORKERS:
                raise SweepError(
                    "The Dask workers keep leaving before they finish a batch. Give them more "
                    "time or memory, or lower --batch-size."
                ) from None
            cluster.wait_for_worker(
                f"Waiting for a worker: the cluster has none left. Finished batches are kept, and "
                f"another sweep may take over {out} meanwhile."
            )
            cluster.capacity()  # checks the newcomers


def _category(name: str | None) -> type[Warning]:
    if name != "RoundingWarning":
        return UserWarning
    from sejax.model.precision import RoundingWarning

    return RoundingWarning
