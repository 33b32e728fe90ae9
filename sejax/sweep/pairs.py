"""Making a sweep's pairs of a game and a learner, each checked and ready to run."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax

from sejax import checks, training
from sejax._text import format_bytes
from sejax.errors import InputError
from sejax.learners import LEARNERS, Learner, Versus
from sejax.model.game import Game, check_learnable
from sejax.model.policy import Policy, checked_policy
from sejax.parsing import values
from sejax.parsing.entries import SIDES, Entry, format_label
from sejax.results import manifest
from sejax.results.protocol import MAX_EPISODES
from sejax.sweep import fingerprint, user_code
from sejax.sweep.families import Family, Source, find_source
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
    own_learner: (
        bool  # its name and settings do not determine the learner, or metrics or data are own
    )

    @property
    def id(self) -> str:
        return self.record["id"]

    @property
    def labels(self) -> tuple[str, str]:
        return self.record["game"], self.record["learner"]

    @property
    def is_own(self) -> bool:
        return self.family.source.is_own or self.own_learner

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
    listed = [*_find_all("Learner", _find_learner, spec.learners)]
    functions = _find_all("Metric", _find_metric, spec.own_metrics.values())
    metrics = dict(zip(spec.own_metrics, functions, strict=True))
    (data,) = _find_all("Data", _find_data, [spec.data])
    sources = [*_find_all("Game", find_source, spec.games)]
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
        of_game = {
            "device": platform,
            "warnings": [
                {"category": category, "text": f"{source.label}: {text}"}
                for text, category in raised.items()
            ],
        }
        sizes: dict[Hashable, int] = {}  # tracing finds one, so a numeric grid shares the answer
        for found in learners:
            if (key := signature(found.learner)) not in sizes:
                sizes[key] = _run_bytes(family, found, metrics, data, spec, budget)
            pair = _make_pair(family, found, metrics, data, sizes[key], spec.episodes)
            texts = {
                "game": typed.get(("game", source.label)),
                "learner": typed.get(("learner", found.label)),
            }
            pairs.append(pair.with_record(typed=texts, **of_game))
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


def default_settings(learner: Any) -> dict[str, Any]:
    """The defaults of a learner's class, as its definition would record them."""
    if sides := _sides(learner):
        return _joined({side: default_settings(own) for side, own in sides.items()})
    defaults = values.defaults(type(learner))
    with contextlib.suppress(TypeError, ValueError):  # they may not suit its other settings
        made = _settings(dataclasses.replace(learner, **defaults))  # which may fill some in
        defaults = {name: made.get(name, default) for name, default in defaults.items()}
    return fingerprint.recorded(defaults)


def _find_all(kind: str, find: Callable[[Entry], Any], entries: Iterable[Entry]) -> Iterator[Any]:
    for entry in entries:
        with user_code.blaming(kind, entry.label):
            found = find(entry)
        yield found


def _find_learner(entry: Entry) -> _Learner:
    if entry.sides:
        return _versus(entry.label, [*map(_find_learner, entry.sides)])
    if type(entry.source) is Versus and not entry.settings:
        return _versus(
            entry.label, [_find_learner(Entry("", own)) for own in _sides(entry.source).values()]
        )
    source = entry.source
    if isinstance(source, str):
        source = user_code.look_up(source, LEARNERS, "learner")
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
    if source is kind:
        learner = kind(**entry.settings_for(kind))
    elif entry.settings:
        raise InputError("A learner that is already built takes no settings. Name its class.")
    else:
        learner = source

    definition, defaults = _define(learner), default_settings(learner)
    changed = {k: v for k, v in definition["settings"].items() if v != defaults.get(k, ...)}
    label = entry.label or format_label(definition["name"], changed)
    has_own_data = not fingerprint.is_plain([*_settings(learner).values()])
    is_own = bool(definition["digest"]) or user_code.is_dotted(entry.source) or has_own_data
    return _Learner(label, learner, is_own)


def _versus(label: str, both: list[_Learner]) -> _Learner:
    label, is_own = label or " vs ".join(own.label for own in both), any(own.is_own for own in both)
    return _Learner(label, Versus(both[0].learner, both[1].learner), is_own)


def _find_metric(entry: Entry) -> Metric:
    return _find_function(entry, "metric", "a game and a learner's state", arguments=2)


def _find_data(entry: Entry) -> Data:
    return _find_function(entry, "data", "a game", arguments=1)


def _find_function(entry: Entry, kind: str, of: str, arguments: int) -> Any:
    found = entry.source
    if isinstance(found, str) and "." not in found:
        return found  # one of `train`'s own
    if isinstance(found, str):
        found = user_code.look_up(found, {}, kind)
    if not callable(found):
        raise InputError(f"{found!r} is not a function of {of}.")
    if not entry.settings:
        return found
    return functools.partial(found, **values.check_settings(found, entry.settings, arguments))


def _distinct(kind: str, entries: list[Labelled]) -> list[Labelled]:
    """The entries, each with a label of its own. Only what is surely a repeat is dropped."""
    kept, seen = [], {}  # type: list[Labelled], dict[str, list[Hashable]]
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
    code: Any
    if isinstance(entry, _Learner):
        code, items = type(entry.learner), [*_settings(entry.learner).items()]
    else:
        code, items = entry.make.func, [*entry.make.keywords.items()]
        items += [(str(place), argument) for place, argument in enumerate(entry.make.args)]

    def of(value: Any) -> Hashable:
        if isinstance(value, Game):
            return fingerprint.digest(value)
        is_shown = fingerprint.is_plain(value) or isinstance(value, Path)
        if isinstance(value, Learner):
            return _identity(_Learner("", value, False))
        return repr(value) if is_shown else id(value)

    return id(code), frozenset((name, of(value)) for name, value in items)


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


def _make_pair(
    family: Family, found: _Learner, metrics: Metrics, data: Data, run_bytes: int, episodes: int
) -> Pair:
    of_game = family.definition | manifest.record_settings(family.jax_settings)
    of_learner = _define(found.learner)
    # Two spellings of the same thing share their runs. No definition can vouch for users' own.
    identity = [
        family.label if family.source.is_own else of_game,
        found.label if found.is_own else of_learner,
    ]
    record: dict[str, Any] = {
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
    is_own = found.is_own or any(map(callable, (*metrics.values(), data)))
    return Pair(family, found.learner, metrics, data, record, run_bytes, is_own)


def _caveat(family: Family, learner: Learner, episodes: int, name: str) -> str | None:
    caveats = (learner.caveat(game, episodes) for game in family.examples)
    return next((f"{name}: {caveat}" for caveat in caveats if caveat), None)


def _sides(learner: Any) -> dict[str, Learner]:
    """A `Versus` learner's sides. Their settings count as its own, as in `max_player.bonus`."""
    return {side: getattr(learner, side) for side in SIDES} if type(learner) is Versus else {}


def _joined(by_side: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {f"{side}.{name}": x for side, own in by_side.items() for name, x in own.items()}


def _settings(learner: Any) -> dict[str, Any]:
    return {field.name: getattr(learner, field.name) for field in dataclasses.fields(learner)}


def _replace(learner: Any, settings: dict[str, Any]) -> Learner:
    def of(side: str) -> dict[str, Any]:
        return {k.partition(".")[2]: v for k, v in settings.items() if k.startswith(f"{side}.")}

    sides = {side: _replace(own, of(side)) for side, own in _sides(learner).items()}
    return dataclasses.replace(learner, **(sides or settings))


def _define(learner: Learner) -> dict[str, Any]:
    if not (sides := {side: _define(own) for side, own in _sides(learner).items()}):
        return fingerprint.define(type(learner), _settings(learner), LEARNERS)
    first, second = sides.values()
    return {
        "name": f"{first['name']} vs {second['name']}",
        "settings": _joined({side: own["settings"] for side, own in sides.items()}),
        "digest": first["digest"] or second["digest"],
    }
