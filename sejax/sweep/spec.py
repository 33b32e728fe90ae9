"""What a sweep is asked to do: defaults, overridden by a file, overridden by arguments."""

import codecs
import dataclasses
import hashlib
import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sejax.errors import InputError
from sejax.sweep.entries import MAX_PAIRS, Entry, parse_entries
from sejax.sweep.fields import check_fields, parameters
from sejax.sweep.panels import parse_panel

MAX_RUNS = 10_000_000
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
_MAX_FILE_BYTES = 2**22


@dataclass(frozen=True)
class Protocol:
    """How each run is carried out. All the runs in a results folder share one."""

    episodes: int
    eval_every: int
    base_seed: int
    tolerance: float
    stop_early: bool
    save_policies: bool

    @property
    def evaluations(self) -> int:
        return -(-self.episodes // self.eval_every)


@dataclass(frozen=True)
class Spec:
    """The keys of a sweep file, which are also the flags and `run_sweep`'s arguments."""

    games: tuple[Entry, ...]
    learners: tuple[Entry, ...]
    out: Path
    instances: int = 10
    seeds: int = 1
    episodes: int = 10_000
    eval_every: int | None = None
    base_seed: int = 0
    tolerance: float = 1e-6
    stop_early: bool = False
    save_policies: bool = False
    workers: int | None = None
    memory: float | str | None = None
    batch_size: int | None = None
    scheduler: str | None = None
    panels: tuple[dict[str, Any], ...] = ()
    file: Path | None = None

    def __post_init__(self) -> None:
        for name in ("games", "learners"):
            if not getattr(self, name):
                raise InputError(f"The sweep has no {name}. Give at least one.")
        for name in ("instances", "seeds", "episodes", "eval_every", "workers", "batch_size"):
            if (value := getattr(self, name)) is not None and value < 1:
                raise InputError(f"{name} must be at least 1, not {value}.")
        if not 0 <= self.tolerance < 1:
            raise InputError(
                f"tolerance is a share of the return range, from 0 up to 1, not {self.tolerance}."
            )
        pairs = len(self.games) * len(self.learners)
        if pairs > MAX_PAIRS or self.runs > MAX_RUNS:
            raise InputError(
                f"The grid has {self.runs:,} runs of {pairs:,} game and learner pairs. The limit "
                f"is {MAX_RUNS:,} runs and {MAX_PAIRS:,} pairs. Split it into several sweeps."
            )
        if self.workers and self.scheduler:
            raise InputError("workers counts local processes. Drop it, or drop scheduler.")
        _parse_bytes(self.memory)

    @property
    def runs(self) -> int:
        return len(self.games) * len(self.learners) * self.instances * self.seeds

    @property
    def memory_bytes(self) -> int | None:
        return _parse_bytes(self.memory)

    @property
    def protocol(self) -> Protocol:
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(Protocol)}
        eval_every = self.eval_every or _round_down(self.episodes // _DEFAULT_EVALUATIONS)
        return Protocol(**{**shared, "eval_every": min(eval_every, self.episodes)})


def make_spec(file: str | os.PathLike[str] | None = None, **arguments: Any) -> Spec:
    """Check and combine a sweep file and arguments. An argument of None is not given."""
    path = None if file is None else Path(file).expanduser()
    given = _read_file(path) if path else {}
    given |= _check({key: value for key, value in arguments.items() if value is not None})
    if path and "games" not in given:
        raise InputError(f'{path} names no games. Add a line such as games = ["decoy"].')
    defaults: dict[str, Any] = {"learners": PAPER_LEARNERS, "out": "results"}
    if "games" not in given:
        defaults |= _DEMONSTRATION | ({} if "episodes" in given else _DEMONSTRATION_LENGTH)
    spec = Spec(**(_check(defaults) | given), file=path)
    if "out" in given:
        return spec
    # Sweeps that would conflict get different folders, and one that is repeated finds its own.
    identity = repr(([game.label for game in spec.games], spec.protocol)).encode()
    is_demo = given.keys().isdisjoint(["games", *parameters(Protocol)])
    name = "demo" if is_demo else f"sweep-{hashlib.sha256(identity).hexdigest()[:6]}"
    return dataclasses.replace(spec, out=spec.out / (path.stem if path else name))


def _check(given: dict[str, Any], file: Path | None = None) -> dict[str, Any]:
    hidden = ("file",) if file else ("file", "panels")
    keys = [parameter for name, parameter in parameters(Spec).items() if name not in hidden]
    checked = check_fields(given, keys, "key")
    for name in checked.keys() & {"games", "learners"}:
        checked[name] = parse_entries(checked[name], file.parent if file else Path())
    if "out" in checked:
        if not isinstance(checked["out"], str | os.PathLike) or not str(checked["out"]).strip():
            raise InputError(f"out must be the path of a folder, not {checked['out']!r}.")
        checked["out"] = Path(str(checked["out"]).strip()).expanduser()
    if "panels" in checked:
        tables = checked["panels"] if isinstance(checked["panels"], list) else [checked["panels"]]
        learners = checked.get("learners") or parse_entries(PAPER_LEARNERS)
        games = checked.get("games", ())
        checked["panels"] = tuple(parse_panel(table, games, learners) for table in tables)
    return checked


def _read_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as stream:
            content = stream.read(_MAX_FILE_BYTES + 1)
        if len(content) > _MAX_FILE_BYTES or content.startswith(b"PK\3\4"):
            raise InputError("This is not a TOML sweep file. To sweep a game file, use --game.")
        return _check(_parse_toml(_decode(content)), path)
    except OSError as error:
        raise InputError(f"Cannot read the sweep file {path}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Escapes reveal the curly quotes and no-break spaces of pasted text.
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1][:100]
        raise InputError(f"This is not valid TOML: {error}. The line reads {line!a}.") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:  # UTF-16 without its mark: a TOML file starts with an ASCII character
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r+\n?", "\n", content.decode(encoding))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} is not valid text. Save the file as UTF-8.") from None


def _round_down(number: int) -> int:
    """To 1, 2 or 5 times a power of ten, and at least 1."""
    power = 10 ** (len(str(number)) - 1)
    return max((step * power for step in (2, 5) if step * power <= number), default=power)


def _parse_bytes(size: float | str | None) -> int | None:
    if size is None:
        return None
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?", str(size).strip().lower())
    if match:
        number, prefix, binary = match.groups()
        count = int(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " "))
        if count >= 1000:
            return count
    raise InputError(f"memory must be a size with its unit, such as 500MB or 4GB, not {size!r}.")
