"""`sejax remove`."""

from typing import Any


def add_command(commands: Any) -> None:
    about = "delete the runs of some learners or games from a results folder"
    remove = commands.add_parser("remove", help=about, description=about)
    remove.set_defaults(command=run)
    remove.add_argument("folder", metavar="FOLDER", help="what a sweep wrote")
    for part in "learner", "game":
        about = f"a {part}'s label, or else its name with any settings; repeats"
        remove.add_argument(
            f"--{part}", dest=f"{part}s", action="append", metavar="NAME", help=about
        )


def run(folder: str, games: list[str] | None, learners: list[str] | None) -> int:
    from sejax._files import as_path
    from sejax._text import counted
    from sejax.results.removal import remove_runs

    for runs in remove_runs(as_path(folder), games, learners):
        print(f"Removed {counted(runs.finished.sum(), 'run')} of {runs.learner} on {runs.game}.")
    return 0
