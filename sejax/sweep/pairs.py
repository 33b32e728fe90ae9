"""Making a sweep's pairs of a game and a learner, each checked and ready to run."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax

from sejax import training
from sejax._support import checks
from sejax._support.messages import format_bytes
from sejax.errors import InputError
from sejax.learners import LEARNERS, Learner, Versus
from sejax.model.game import Game, check_learnable
from sejax.model.policy import Policy, checked_policy
from sejax.sweep import fingerprint, manifest, user_code, values
from sejax.sweep.entries import SIDES, Entry, format_label
from sejax.sweep.families import Family, Source, find_source
from sejax.sweep.protocol import MAX_EPISODES
from sejax.sweep.spec import Spec
from sejax.training.data import GENERATIVE, as_data
from sejax.training.metrics import Metric, as_static

Metrics = dict[str, Metric]
Data = str | Callable[[Game], Policy]
Labelled = TypeVar("Labelled", Source, "_Learner")


@dataclass(frozen=True, eq=False)
class Pair:
    """One learner on one game."""

    family: Family
    learner: Learner
    metrics: Metrics
    data: Data
    record: dict[str, Any]  # its entry in sweep.json
    run_bytes: int  # a rough count of one run's memory, by which batches are sized
    own_learner: bool  # whether the learner, a metric or the data is the user's code or object

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def labels(self) -> tuple[str, str]:
        return self.record["game"], self.record["learner"]

    def with_record(self, **changes: Any) -> "Pair":
        return dataclasses.replace(self, record=self.record | changes)

    def with_settings(self, settings: dict[str, Any], episodes: int) -> "Pair":
        """The same pair, with some of the learner's settings replaced."""
        learner = _replace(self.learner, settings)
        caveat = _caveat(self.family, learner, episodes, str(self))
        changed = self.with_record(learner_definition=_define(learner), caveat=caveat)
        return dataclasses.replace(changed, learner=learner)

    def __str__(self) -> str:
        return f"{self.record['learner']} on {self.record['game']}"


@dataclass(frozen=True)
class _Learner:
    label: str
    learner: Learner
    is_own: bool  # code or data that its name and settings do not determine


def make_pairs(spec: Spec, budget: int, platform: str) -> list[Pair]:
    """Look up every name, build and check the games, and pair each with every learner."""
    # All names come first, as a slip in one should not wait for the import of a large game.
    listed = [_find("Learner", _find_learner, entry) for entry in spec.learners]
    metrics = {name: _find("Metric", _find_metric, x) for name, x in spec.own_metrics.items()}
    data = _find("Data", _find_data, spec.data)
    sources = [_find("Game", find_source, entry) for entry in spec.games]
    learners, sources = _distinct("learner", listed), _distinct("game", sources)
    if any(map(callable, metrics.values())) or any(found.is_own for found in (*learners, *sources)):
        # JAX remembers the trace of a function, even if a global that it reads has since changed.
        jax.clear_caches()

    typed = {("game", entry.label): entry.typed for entry in spec.games}
    typed |= {("learner", entry.label): entry.typed for entry in spec.learners}
    pairs = []
    for source in sources:
        blamed, limited = user_code.blaming("Game", source.label), checks.memory_limit(budget)
        with blamed, limited, user_code.recorded_warnings() as raised:
            family = Family(source, spec.base_seed)
            if source.is_own and source.takes_key:  # one key must give one game
                family.expect(0, Family(source, spec.base_seed).digests[0])
            family.check(range(spec.instances))
            for example in family.examples:
                check_learnable(example)
        warned = [{"category": kind, "text": f"{source.label}: {x}"} for x, kind in raised.items()]
        sizes: dict[Hashable, int] = {}  # tracing finds one, so a numeric grid shares the answer
        for found in learners:
            if (key := signature(found.learner)) not in sizes:
                sizes[key] = _run_bytes(family, found, metrics, data, spec, budget)
            record = _record(family, found, spec.episodes)
            texts = {part: typed.get((part, record[part])) for part in ("game", "learner")}
            record |= {"typed": texts, "device": platform, "warnings": warned}
            is_own = found.is_own or any(map(callable, (*metrics.values(), data)))
            pairs.append(Pair(family, found.learner, metrics, data, record, sizes[key], is_own))
    return pairs


def behaviour(data: Callable[[Game], Policy], game: Game) -> Policy:
    """Call the user's function for the policy that plays a game, and check what it gives."""
    policy = data(game)
    if not isinstance(policy, Policy):
        raise InputError(
            f"the data's function must give a sejax.Policy, not {type(policy).__name__}."
        )
    return checked_policy(game, policy)


def signature(learner: Learner) -> Hashable:
    """Make a key that is equal for learners that differ only in numbers, and so share a program."""
    leaves, structure = jax.tree.flatten(learner)
    return structure, *((type(x), getattr(x, "shape", ()), getattr(x, "dtype", "")) for x in leaves)


def sides_of(learner: Any, prefix: str = "") -> dict[str, Any]:
    """A `Versus` learner's sides, or else the learner itself, by the prefixes of their settings."""
    if type(learner) is not Versus:
        return {prefix: learner}
    first, second = (sides_of(getattr(learner, side), f"{prefix}{side}.") for side in SIDES)
    return first | second


def default_settings(learner: Learner) -> dict[str, Any]:
    """The defaults of a learner's class, as its definition would record them."""
    found: dict[str, Any] = {}
    for prefix, side in sides_of(learner).items():
        defaults = values.defaults(type(side))
        with contextlib.suppress(TypeError, ValueError):  # they may not suit its other settings
            made = _settings(dataclasses.replace(side, **defaults))  # which may fill some in
            defaults = {name: made.get(name, default) for name, default in defaults.items()}
        found |= {prefix + name: default for name, default in defaults.items()}
    return fingerprint.recorded(found)


def _find(kind: str, find: Callable[[Entry], Any], entry: Entry) -> Any:
    with user_code.blaming(kind, entry.label):
        return find(entry)


def _find_learner(entry: Entry) -> _Learner:
    learner = Versus(*map(_build_learner, entry.sides)) if entry.sides else _build_learner(entry)
    label = entry.label or " vs ".join(map(_label, sides_of(learner).values()))
    is_imported = any(user_code.is_dotted(side.source) for side in entry.sides or [entry])
    has_own_data = not fingerprint.is_plain([*_settings(learner).values()])
    return _Learner(label, learner, bool(_define(learner)["digest"]) or is_imported or has_own_data)


def _build_learner(entry: Entry) -> Learner:
    source = entry.source
    if isinstance(source, str):
        source = user_code.look_up(source, LEARNERS, "learner")
    for side in sides_of(source).values():
        _check_class(side)
    if isinstance(source, type):
        return source(**entry.settings_for(source))
    if entry.settings:
        raise InputError("A learner that is already built takes no settings. Name its class.")
    return source


def _check_class(source: Any) -> None:
    kind = source if isinstance(source, type) else type(source)
    if not issubclass(kind, Learner):
        raise InputError(f"{source!r} is not a subclass of sejax.Learner, nor an instance of one.")
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{kind.__name__} has yet to define {missing}.")
    if not dataclasses.is_dataclass(kind) or not jax.tree_util.is_tree_node(kind):
        raise InputError(
            f"{kind.__name__} is no pytree. Make it a frozen dataclass, and decorate it "
            "with jax.tree_util.register_dataclass."
        )


def _label(learner: Learner) -> str:
    """The text that would name this learner in a command."""
    definition, defaults = _define(learner), default_settings(learner)
    changed = {k: v for k, v in definition["settings"].items() if v != defaults.get(k, ...)}
    return format_label(definition["name"], changed)


def _find_metric(entry: Entry) -> Metric:
    return _find_function(entry, "metric", "a game", "a learner's state")


def _find_data(entry: Entry) -> Data:
    return _find_function(entry, "data", "a game")


def _find_function(entry: Entry, kind: str, *arguments: str) -> Any:
    found = entry.source
    if isinstance(found, str) and "." not in found:
        return found  # one of `train`'s own
    if isinstance(found, str):
        found = user_code.look_up(found, {}, kind)
    if not callable(found):
        raise InputError(f"{found!r} is not a function of {' and '.join(arguments)}.")
    if not entry.settings:
        return found
    return functools.partial(found, **values.check_settings(found, entry.settings, len(arguments)))


def _distinct(kind: str, entries: list[Labelled]) -> list[Labelled]:
    """The entries, each with a label of its own. Only what is surely a repeat is dropped."""
    kept: list[Labelled] = []
    seen: dict[str, list[Hashable]] = {}
    for entry in entries:
        namesakes = seen.setdefault(entry.label, [])
        if (identity := _identity(entry)) in namesakes:
            continue
        namesakes.append(identity)
        if len(namesakes) > 1 and "=<" not in entry.label:  # unless no text can show a setting
            raise InputError(
                f"Two different {kind}s would both be called {entry.label}. Label them with a "
                f"mapping, as in {kind}s={{'small': ..., 'large': ...}}."
            )
        number = f" #{len(namesakes)}" * (len(namesakes) > 1)
        kept.append(dataclasses.replace(entry, label=entry.label + number))
    return kept


def _identity(entry: Source | _Learner) -> Hashable:
    """Make a key that is equal only for the same code and objects with equal settings."""

    def of(value: Any) -> Hashable:
        if isinstance(value, Game):
            return fingerprint.digest(value)
        return repr(value) if fingerprint.is_plain(value) or isinstance(value, Path) else id(value)

    parts: dict[Any, Any]
    if isinstance(entry, _Learner):
        parts = {prefix: type(side) for prefix, side in sides_of(entry.learner).items()}
        parts |= _settings(entry.learner)
    else:
        parts = dict(enumerate([entry.make.func, *entry.make.args])) | entry.make.keywords
    return frozenset((name, of(value)) for name, value in parts.items())


def _run_bytes(
    family: Family, found: _Learner, metrics: Metrics, data: Data, spec: Spec, budget: int
) -> int:
    """Count one run's memory roughly, and refuse a run that is too long or too large."""
    name, examples = f"{found.label} on {family.label}", family.examples
    steps = (game.num_edges if data == GENERATIVE else game.effective_horizon for game in examples)
    most = MAX_EPISODES // math.ceil(max(steps))
    if spec.episodes > most:
        raise InputError(
            f"{family.label} allows at most {most:,} episodes, "
            "because samples are counted in 32 bits."
        )
    largest, evaluations = max(examples, key=lambda g: g.rewards.size), spec.protocol.evaluations
    with user_code.blaming("The pair", name):
        found.learner.check_game(largest)
        source = behaviour(data, largest) if callable(data) else data
        as_static(metrics, as_data(found.learner, largest, source))
        size = training.run_bytes(found.learner, largest, evaluations)
        for label, metric in metrics.items():
            if callable(metric):
                _check_metric(label, metric, found.learner, largest)
    size += 16 * evaluations * len(metrics)
    if size > budget:
        raise too_large(name, size, budget)
    return size


def too_large(pair: object, size: int, budget: int) -> InputError:
    return InputError(
        f"One run of {pair} needs {format_bytes(size)}, and the memory budget is "
        f"{format_bytes(budget)}. Choose a smaller game, or raise --memory or --eval-every."
    )


def _check_metric(name: str, metric: Callable[..., Any], learner: Learner, game: Game) -> None:
    try:
        value = jax.eval_shape(lambda it, game: metric(game, it.init(game)), learner, game)
    except (AttributeError, KeyError, IndexError, TypeError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise ValueError(
            f"the metric {name!r} fails with {cause}. For a learner that it does not apply to, "
            "let it return jnp.nan."
        ) from None
    if getattr(value, "shape", None) != ():
        raise ValueError(f"the metric {name!r} must give one number, not {value}.")


def _record(family: Family, found: _Learner, episodes: int) -> dict[str, Any]:
    of_game = family.definition | manifest.record_settings(family.jax_settings)
    of_learner = _define(found.learner)
    # Two spellings of the same thing share their runs. No definition can vouch for users' own.
    identity = [
        family.label if family.source.is_own else of_game,
        found.label if found.is_own else of_learner,
    ]
    return {
        "id": fingerprint.digest(identity),
        "game": family.label,
        "learner": found.label,
        "game_definition": of_game,
        "learner_definition": of_learner,
        "jax_settings": family.jax_settings,
        "caveat": _caveat(family, found.learner, episodes, f"{found.label} on {family.label}"),
        "first_format": manifest.FORMAT,
        "possible_faults": [],
    }


def _caveat(family: Family, learner: Learner, episodes: int, name: str) -> str | None:
    caveats = (learner.caveat(game, episodes) for game in family.examples)
    return next((f"{name}: {caveat}" for caveat in caveats if caveat), None)


def _settings(learner: Learner) -> dict[str, Any]:
    return {
        prefix + field.name: getattr(side, field.name)
        for prefix, side in sides_of(learner).items()
        for field in dataclasses.fields(side)
    }


def _replace(learner: Any, settings: dict[str, Any], prefix: str = "") -> Learner:
    if type(learner) is Versus:
        return Versus(*(_replace(getattr(learner, x), settings, f"{prefix}{x}.") for x in SIDES))
    own = {k.removeprefix(prefix): v for k, v in settings.items() if k.startswith(prefix)}
    return dataclasses.replace(learner, **own)


def _define(learner: Learner) -> dict[str, Any]:
    classes = [type(side) for side in sides_of(learner).values()]
    return fingerprint.define(classes, _settings(learner), LEARNERS)
