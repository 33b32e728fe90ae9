"""What a sweep is asked to do: defaults, overridden by a file, overridden by arguments."""

import dataclasses
import functools
import hashlib
import json
import math
import os
import re
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from sejax._support.files import as_path
from sejax._support.messages import match_name, normalise, unknown
from sejax.errors import InputError
from sejax.formats import SUFFIXES
from sejax.learners import LEARNERS
from sejax.sweep import values
from sejax.sweep.entries import MAX_PAIRS, Entry, parse_entries
from sejax.sweep.panel import BUILT_IN_CURVES, Panel
from sejax.sweep.protocol import (
    DEFAULT_TOLERANCE,
    MAX_EPISODES,
    MAX_EVALUATIONS,
    MAX_RUNS,
    OUTCOMES,
    Protocol,
    checked_tolerance,
)
from sejax.sweep.runs import CURVES, DERIVED_CURVES
from sejax.sweep.user_code import is_dotted
from sejax.sweep.values import check_fields, convert, parameters
from sejax.training import data as data_sources
from sejax.training.metrics import EXPLOITABILITIES, OF_PLAY

PAPER_LEARNERS = (
    "strategic_ulcb",
    "optimistic_ulcb",
    "strategic_nash_q",
    "optimistic_nash_q",
    "iql",
)
_DEMONSTRATION = {"games": "decoy:decoys=50,size=20", "instances": 64}
_DEMONSTRATION_LENGTH = {"episodes": 30_000, "eval_every": 20}
_DEFAULT_EVALUATIONS = 200  # at least
_LOG_STEPS = 20  # evaluations for each tenfold of episodes
_BUILT_IN_METRICS: dict[str, tuple[str, ...]] = {  # with the curves that each adds
    "exploitability": EXPLOITABILITIES,
    **{name: (name,) for name in ("regret", *OF_PLAY, *EXPLOITABILITIES)},
}
_TAKEN = (
    *CURVES,
    *DERIVED_CURVES,
    *OUTCOMES,
    "game",
    "learner",
    "instance",
    "seed",
    "episodes",
    "family",
    "algorithm",
    "finished",
    "tolerance",
    "recent_target_share",
    "nash_conv_std",
)
_MAX_FILE_BYTES = 2**22
_STRING_OR_COMMENT = (
    r'"""(?:\\.|[^\\])*?"""|' + r"'''.*?'''|" + r""""(?:\\.|[^\\"\n])*"|'[^'\n]*'|#[^\n]*"""
)
# Text that is pasted from a web page or a PDF has spaces that TOML does not know.
_ODD_SPACE = re.compile(rf"({_STRING_OR_COMMENT})|[^\S\n]|[\u200b\u2060\ufeff]", re.DOTALL)


@dataclass(frozen=True)
class Spec:
    """The keys of a sweep file, which are also the flags and `run_sweep`'s arguments."""

    games: tuple[Entry, ...]
    learners: tuple[Entry, ...]
    out: Path
    instances: int = 10
    seeds: int = 1
    episodes: int = 10_000
    eval_every: int | Literal["log"] | None = None
    eval_at: tuple[int, ...] | None = None
    metrics: tuple[Entry, ...] = ()
    data: Entry = Entry(data_sources.SELF_PLAY, data_sources.SELF_PLAY)  # noqa: RUF009
    base_seed: int = 0
    tolerance: float | None = None
    relative_tolerance: float | None = None
    stop_early: bool = False
    save_policies: bool = False
    device: Literal["auto", "cpu", "gpu"] = "auto"
    workers: int | None = None
    memory: Any = None  # given with its unit, and kept in bytes
    batch_size: int | None = None
    scheduler: str | None = None
    panels: tuple[dict[str, Any], ...] = ()
    file: Path | None = None

    def __post_init__(self) -> None:
        for name in ("games", "learners"):
            if not getattr(self, name):
                raise InputError(f"The sweep has no {name}. Give at least one.")
        for name in ("instances", "seeds", "episodes", "eval_every", "workers", "batch_size"):
            if isinstance(value := getattr(self, name), int) and value < 1:
                raise InputError(f"{name} must be at least 1, not {value}.")
        if self.episodes > MAX_EPISODES or self.protocol.evaluations > MAX_EVALUATIONS:
            raise InputError(
                f"A run has at most {MAX_EPISODES:,} episodes and {MAX_EVALUATIONS:,} evaluations."
            )
        if self.eval_at and not 1 <= self.eval_at[0] <= self.eval_at[-1] <= self.episodes:
            raise InputError(f"eval_at must lie between 1 and the {self.episodes:,} episodes.")
        pairs = len(self.games) * len(self.learners)
        if pairs > MAX_PAIRS or self.runs > MAX_RUNS:
            raise InputError(
                f"The grid has {self.runs:,} runs of {pairs:,} game and learner pairs. The limit "
                f"is {MAX_RUNS:,} runs and {MAX_PAIRS:,} pairs. Split it into several sweeps."
            )
        if self.workers and self.scheduler:
            raise InputError("workers counts local threads. Drop it, or drop scheduler.")

    @property
    def runs(self) -> int:
        return len(self.games) * len(self.learners) * self.instances * self.seeds

    @property
    def folders(self) -> list[str]:
        """Where a dotted name is looked for first."""
        return [os.path.abspath(x) for x in ([self.file.parent] if self.file else []) + [Path()]]

    @property
    def regret(self) -> bool:
        return any(metric.source == "regret" for metric in self.metrics)

    @property
    def own_metrics(self) -> dict[str, Entry]:
        own = {metric.label: metric for metric in self.metrics if metric.source != "regret"}
        return dict(sorted(own.items()))

    @functools.cached_property
    def protocol(self) -> Protocol:
        listed = _log_spaced(self.episodes) if self.eval_every == "log" else self.eval_at
        every = self.eval_every if isinstance(self.eval_every, int) else None
        every = every or _round_down(self.episodes // _DEFAULT_EVALUATIONS)
        tolerance, kind = checked_tolerance(self.tolerance, self.relative_tolerance)
        return Protocol(
            self.episodes,
            None if listed else min(every, self.episodes),
            self.base_seed,
            tolerance,
            self.stop_early,
            self.save_policies,
            tuple(sorted({*listed, self.episodes})) if listed else None,
            tuple(self.own_metrics),
            kind,
            self.data.label,
        )


def make_spec(file: str | os.PathLike[str] | None = None, **arguments: Any) -> Spec:
    """Check and combine a sweep file and arguments. An argument of None is not given."""
    path = None if file is None else as_path(file)
    given = _read_file(path) if path else {}
    overrides = _check({key: value for key, value in arguments.items() if value is not None})
    for rivals in ("eval_every", "eval_at"), ("tolerance", "relative_tolerance"):
        if overrides.keys() & rivals:
            given |= dict.fromkeys(rivals)
    given |= overrides
    if given.get("eval_at"):
        given.setdefault("episodes", given["eval_at"][-1])
    if path and "games" not in given:
        raise InputError(f'{path} names no games. Add a line such as games = ["decoy"].')
    defaults: dict[str, Any] = {"learners": PAPER_LEARNERS, "out": "results"}
    if "data" in given and given["data"].source != data_sources.SELF_PLAY:
        defaults["learners"] = [name for name in PAPER_LEARNERS if not LEARNERS[name].on_policy]
    if "games" not in given:
        defaults |= _DEMONSTRATION | ({} if "episodes" in given else _DEMONSTRATION_LENGTH)
    spec = Spec(**(_check(defaults) | given), file=path)
    if "out" in given:
        return spec
    # Sweeps that would conflict get different folders, and one that is repeated finds its own.
    # Later settings count only where they are used, so that earlier formats' folders are found.
    used = {
        field.name: value
        for field in dataclasses.fields(Protocol)
        if (value := getattr(spec.protocol, field.name)) != field.default
    }
    used.pop("tolerance_of", None)
    if spec.relative_tolerance is not None or spec.tolerance == DEFAULT_TOLERANCE:
        used["tolerance_of"] = spec.protocol.tolerance_of
    settings = ", ".join(f"{name}={value!r}" for name, value in used.items())
    identity = f"({[game.label for game in spec.games]}, Protocol({settings}))".encode()
    is_demo = given.keys().isdisjoint(["games", "relative_tolerance", *parameters(Protocol)])
    name = "demo" if is_demo else f"sweep-{hashlib.sha256(identity).hexdigest()[:6]}"
    return dataclasses.replace(spec, out=spec.out / (path.stem if path else name))


def _check(given: dict[str, Any], file: Path | None = None) -> dict[str, Any]:
    hidden = ("file",) if file else ("file", "panels")
    keys = [parameter for name, parameter in parameters(Spec).items() if name not in hidden]
    checked = check_fields(given, keys, "key")
    for name in checked.keys() & {"games", "learners"}:
        checked[name] = parse_entries(checked[name], file.parent if file else Path())
    if "metrics" in checked:
        checked["metrics"] = _parse_metrics(checked["metrics"])
    if "data" in checked:
        checked["data"] = _parse_data(checked["data"])
    if "eval_at" in checked:
        if checked.get("eval_every"):
            raise InputError("eval_at and eval_every both say when to evaluate. Keep one.")
        checked["eval_at"] = _parse_schedule(checked["eval_at"])
    if "memory" in checked:
        checked["memory"] = values.parse_bytes(checked["memory"])
    if "out" in checked:
        if not isinstance(checked["out"], str | os.PathLike) or not str(checked["out"]).strip():
            raise InputError(f"out must be the path of a folder, not {checked['out']!r}.")
        checked["out"] = as_path(str(checked["out"]).strip())
    if "panels" in checked:
        tables = checked["panels"] if isinstance(checked["panels"], list) else [checked["panels"]]
        learners = checked.get("learners") or parse_entries(PAPER_LEARNERS)
        games = checked.get("games", ())
        metrics = [metric.label for metric in checked.get("metrics", ())]
        checked["panels"] = tuple(parse_panel(table, games, learners, metrics) for table in tables)
    return checked


def _parse_metrics(given: Any) -> tuple[Entry, ...]:
    metrics: dict[str, Entry] = {}
    for entry in parse_entries(given):
        label = entry.label or getattr(entry.source, "__name__", "<unnamed>")
        if isinstance(entry.source, str) and "." not in entry.source:
            if normalise(entry.source) in (*CURVES, "gap"):
                continue  # always recorded
            if normalise(entry.source) not in _BUILT_IN_METRICS:
                known = ["exploitability", "regret", *OF_PLAY, "your own module.function"]
                raise unknown("metric", entry.source, known)
            metrics |= {
                name: Entry(name, name) for name in _BUILT_IN_METRICS[normalise(entry.source)]
            }
        elif label in (*_TAKEN, *metrics) or label.startswith("<") or not label.strip():
            raise InputError(
                f"A metric cannot be called {label!r}. Name it with a mapping, as in "
                "metrics={'tried': function}."
            )
        else:
            metrics[label] = dataclasses.replace(entry, label=label)
    return tuple(metrics.values())


def _parse_data(given: Any) -> Entry:
    entries = parse_entries(given)
    if len(entries) != 1:
        raise InputError("A folder holds one kind of data. Give each its own sweep and --out.")
    (entry,) = entries
    if callable(entry.source):
        return dataclasses.replace(
            entry, label=entry.label or getattr(entry.source, "__name__", "own")
        )
    if not isinstance(entry.source, str):
        raise InputError("data is a name, or a function that makes a policy from a game.")
    if is_dotted(entry.source):
        return entry
    if (name := normalise(entry.source)) not in data_sources.NAMES or entry.settings:
        raise unknown("data", entry.label, [*data_sources.NAMES, "your own module.function"])
    return Entry(name, name)


def _parse_schedule(given: Any) -> tuple[int, ...]:
    values.check_nesting(given)
    if isinstance(given, str):
        for piece in given.split():
            values.refuse_thousands("eval_at", piece if ",0" in piece else None)
        given = given.strip().strip("[]").replace(",", " ").split()
    elif hasattr(given, "tolist"):
        given = given.tolist()
    items = given if isinstance(given, list | tuple | range | set) else [given]
    if not items:
        raise InputError("eval_at is empty. List the episodes after which to evaluate.")
    return tuple(sorted({convert(item, "eval_at", int) for item in items}))


def _log_spaced(episodes: int) -> tuple[int, ...]:
    steps = range(int(_LOG_STEPS * math.log10(episodes)) + 1)
    return tuple(min(round(10 ** (step / _LOG_STEPS)), episodes) for step in steps)


def _round_down(number: int) -> int:
    """Round down to 1, 2 or 5 times a power of ten, and to at least 1."""
    power = 10 ** (len(str(number)) - 1)
    return max((step * power for step in (2, 5) if step * power <= number), default=power)


def _read_file(path: Path) -> dict[str, Any]:
    try:
        return _check(_read_toml(path), path)
    except OSError as error:
        raise InputError(f"Cannot read the sweep file {path}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as stream:
        content = stream.read(_MAX_FILE_BYTES + 1)
    if (
        len(content) > _MAX_FILE_BYTES
        or content.startswith(b"PK\3\4")
        or path.suffix.lower() in SUFFIXES
    ):
        raise InputError("This is not a TOML sweep file. To sweep a game file, use --game.")
    try:  # TOML starts with an ASCII character, as JSON does, which gives the encoding away
        text = re.sub(r"\r+\n?", "\n", content.decode(json.detect_encoding(content)))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid text. Save the file as UTF-8.") from None
    table = _parse_toml(_ODD_SPACE.sub(lambda match: match[1] or " ", text))
    values.check_nesting(table)
    return table


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=values.parse_float)
    except RecursionError:
        raise values.too_deep() from None
    except ValueError as error:
        # Escapes reveal the curly quotes of pasted text.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1][:100]
        raise InputError(f"This is not valid TOML: {error}. The line reads {line!a}.") from None


def parse_panel(
    table: Any, games: Sequence[Entry], learners: Sequence[Entry], metrics: Iterable[str] = ()
) -> dict[str, Any]:
    """The keyword arguments of `plot_curves` or `plot_against` that draw this table."""
    if not isinstance(table, dict):
        raise InputError("Write each panel as a [[panels]] table.")
    options = check_fields(table, parameters(Panel).values(), "panel key")
    if options.get("x_max", 1) <= 0:
        raise InputError(f"A panel's x_max must be positive, not {options['x_max']}.")
    if "against" in options:
        _check_against(options, games, learners)
    if "y" in options:
        known = [*BUILT_IN_CURVES, *metrics, *["episodes"] * ("against" in options)]
        if not (y := match_name(options["y"], known)):
            raise unknown("y", options["y"], dict.fromkeys(known))
        options["y"] = y
    also = options.pop("also", [])
    if not isinstance(also, list) or any(type(pair) is not list or len(pair) != 2 for pair in also):
        raise InputError('Write a panel\'s further curves as also = [["GAME", "LEARNER"]].')
    pairs: list[tuple[str, str]] = []
    for game, learner in [(options.pop("games", None), options.pop("learners", None)), *also]:
        labels = _select(game, games, "game")
        pairs += [(g, name) for name in _select(learner, learners, "learner") for g in labels]
    return {"pairs": pairs, **options}


def _check_against(
    options: dict[str, Any], games: Sequence[Entry], learners: Sequence[Entry]
) -> None:
    if unused := sorted(options.keys() & {"x", "x_max", "band"}):
        raise InputError(f"A panel with against takes no {unused[0]}. Drop one of the two.")
    sides = {"game": games, "learner": learners}
    given = [(side, name) for side in sides for entry in sides[side] for name in entry.settings]
    names = [name for _, name in given]
    if not match_name(options["against"], [*names, *map(".".join, given)]):
        raise unknown("setting in a panel's against:", options["against"], dict.fromkeys(names))


def _select(given: Any, entries: Sequence[Entry], kind: str) -> list[str]:
    """The labels of the entries that have a given name and all the settings given with it."""
    if given is None:
        return [entry.label for entry in entries]
    labels = []
    known = [entry.label for entry in entries]
    items = given if isinstance(given, list) else [given]
    for wanted in (x for item in items for x in _as_entries(item, known)):
        matches = [entry.label for entry in entries if _matches(entry, wanted)]
        if not matches:
            raise unknown(f"{kind} in a panel:", wanted.label, (entry.label for entry in entries))
        labels += matches
    return labels


def _as_entries(item: Any, labels: Sequence[str]) -> Sequence[Entry]:
    """Parse an item of a panel as names with settings, or else take it as a user's label."""
    try:
        return parse_entries(item)
    except InputError:
        if item not in labels:
            raise
        return [Entry(item, item)]


def _matches(entry: Entry, wanted: Entry) -> bool:
    same_name = normalise(str(entry.source)) == normalise(str(wanted.source))
    same_settings = all(entry.settings.get(key) == value for key, value in wanted.settings.items())
    return entry.label == wanted.label or (same_name and same_settings)
