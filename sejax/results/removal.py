"""Deleting some games' or learners' runs from a results folder."""

import contextlib
from pathlib import Path
from typing import Any

from sejax.errors import InputError
from sejax.results import store
from sejax.results.labels import matching
from sejax.results.loading import read_results
from sejax.results.manifest import write_manifest
from sejax.results.runs import Runs
from sejax.results.tables import write_runs_csv


def remove_runs(folder: Path, games: Any, learners: Any) -> list[Runs]:
    """Delete the runs of these learners on these games, and return what was deleted.

    A text that is one of the folder's labels names that entry alone, not all with its name.
    """
    if games is None and learners is None:
        raise InputError("Say what to remove, with --learner, --game or both.")
    read_results(folder)  # before the lock, which would make a folder that is not there
    with store.locked(folder):
        results = read_results(folder)
        records = results.manifest["pairs"]
        games = matching(records, "game", games, only_exact_if_any=True)
        played = [record for record in records if record["game"] in games]
        learners = matching(played, "learner", learners, only_exact_if_any=True)
        removed = [runs for runs in results if runs.game in games and runs.learner in learners]
        kept = [runs.record for runs in results if runs not in removed]

        # The batches go first. Were they left without their entry, a later sweep with the same
        # labels would take them for its own, unchecked.
        unused = {runs.record["id"] for runs in removed} - {record["id"] for record in kept}
        for path in sorted(store.batch_files(folder)):
            if store.BATCH_NAME.fullmatch(path.name) and path.name[:12] in unused:
                path.unlink()
        for name in store.DERIVED_FILES:
            (folder / name).unlink(missing_ok=True)
        if kept:
            write_manifest(folder, results.manifest | {"pairs": kept})
            write_runs_csv(read_results(folder))
        else:
            with contextlib.suppress(OSError):
                (folder / store.BATCHES).rmdir()
            (folder / store.MANIFEST).unlink()
    return removed
