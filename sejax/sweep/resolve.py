"""Making a sweep's pairs of a game and a learner, each checked and ready to run."""

import dataclasses
import functools
import inspect
import math
import uuid
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

import sejax
from sejax import checks, environment, learners, training
from sejax.errors import InputError
from sejax.results import store
from sejax.results.manifest import FORMAT
from sejax.results.protocol import MAX_EPISODES
from sejax.sweep import instances, lookup, programs, shipping, sources
from sejax.sweep.entries import Entry, format_label
from sejax.sweep.fingerprint import digest, inspected, is_plain
from sejax.sweep.plan import Pair, Resolved, Workload
from sejax.sweep.spec import Spec
from sejax.sweep.typed import format_bytes


class _Learner(NamedTuple):
    label: str
    learner: Any
    chosen: frozenset[str]  # the settings that the user gave, which no default replaces
    is_own: bool  # code or data that its name and settings do not determine


def resolve(spec: Spec, budget: int) -> Resolved:
    folders = [*([spec.file.parent] if spec.file else []), Path()]

    def find_all(kind: str, entries: Any, find: Callable[..., Any]) -> list[Any]:
        found = []
        for entry in entries:
            with lookup.blaming(kind, entry):
                found.append(find(entry, folders))
        return found

    # All names come first, as a slip in one should not wait for the import of a large game.
    found_learners = find_all("Learner", spec.learners, _find_learner)
    functions = find_all("Metric", spec.own_metrics.values(), _find_metric)
    metrics = dict(zip(spec.own_metrics, functions, strict=True))
    found_games = find_all("Game", spec.games, sources.find_source)
    sweep_id = ""
    if metrics or any(found.is_own for found in found_games + found_learners):
        sweep_id = uuid.uuid4().hex
        programs.note_own_code()

    learner_labels = _Labels("learner")
    labelled = [learner_labels.add(found, _learner_identity(found)) for found in found_learners]
    pairs, game_labels = [], _Labels("game")
    for source in found_games:
        with lookup.blaming("Game", source.entry), checks.memory_limit(budget):
            game = _Game(source, spec, sweep_id)
        if source := game_labels.add(source, game.identity):
            pairs += [_make_pair(source, game, x, metrics, spec, budget) for x in labelled if x]
    metric_digests = {name: inspected(metric) for name, metric in metrics.items()}
    return Resolved(pairs, environment.versions(), metric_digests)


class _Labels:
    """Gives every entry a label of its own. Only what is surely a repeat is dropped."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._seen: dict[str, list[Hashable]] = {}

    def add(self, found: Any, identity: Hashable) -> Any:
        namesakes = self._seen.setdefault(found.label, [])
        if identity in namesakes:
            return None
        namesakes.append(identity)
        if len(namesakes) == 1:
            return found
        if "=<" in found.label:  # a setting that no text can show
            return found._replace(label=f"{found.label} #{len(namesakes)}")
        raise InputError(
            f"Two different {self._kind}s would both be called {found.label}. Label them with a "
            f"mapping, as in {self._kind}s={{'small': ..., 'large': ...}}."
        )


def _identity(code: Any, settings: dict[str, Any], *arguments: Any) -> Hashable:
    """Equal only for the very same code and objects, with equal numbers and texts."""
    items = sorted(settings.items()) + list(enumerate(arguments))  # type: ignore[operator]
    return id(code), *((name, repr(x) if is_plain(x) else id(x)) for name, x in items)


def _learner_identity(found: _Learner) -> Hashable:
    return _identity(type(found.learner), lookup.settings_of(found.learner))


class _Game:
    """A family with its settings, or one fixed game."""

    def __init__(self, source: sources.Source, spec: Spec, sweep_id: str) -> None:
        with lookup.recorded_warnings() as self.warnings:
            shape, is_fixed, varying, self.definition = sources.examine(source)
        self.shape = dataclasses.replace(shape, names=None)  # large, and of no use in training
        made = self.shape if is_fixed else source.make
        self.builder = instances.Builder(
            made, self.shape, self.definition, varying, source.is_own, sweep_id
        )
        self.pickled = shipping.dumps(self.builder)
        self.files = {}
        if spec.save_policies and is_fixed and (source.is_own or source.definition is None):
            self.files[store.game_name(digest(shape))] = instances.as_file(shape)
        make: Any = source.make
        self.identity = (
            self.definition["digest"]
            if source.definition is None
            else _identity(make.func, make.keywords, *make.args)
        )
        self._base_seed = spec.base_seed
        self._run_bytes: dict[Hashable, int] = {}

    def run_bytes(self, learner: Any, evaluations: int, metrics: dict[str, Any]) -> int:
        """One run's memory. Finding it traces the learner, so a numeric grid shares the answer."""
        if (signature := shipping.signature(learner)) not in self._run_bytes:
            for name, metric in metrics.items():
                _check_metric(name, metric, learner, self.shape)
            size = int(training.run_bytes(learner, self.shape, evaluations))
            self._run_bytes[signature] = size + 16 * evaluations * len(metrics)
        return self._run_bytes[signature]

    @functools.cached_property
    def known(self) -> sejax.Game:
        return self.builder.known(self._base_seed)

    @functools.cached_property
    def workload(self) -> Workload:
        shape = self.shape
        return Workload(
            shape.effective_horizon,
            shape.num_edges * shape.successors.shape[-1],
            shape.is_stochastic,
            not shape.layout.is_turn_based,
            shape.discount is not None,
            shape.value_dtype != shape.rewards.dtype,
        )


def _find_learner(entry: Entry, folders: Sequence[Path]) -> _Learner:
    source = entry.source
    if isinstance(source, str):
        source = lookup.look_up(source, learners.LEARNERS, "learner", folders)
    kind = source if isinstance(source, type) else type(source)
    _check_learner_class(kind, source)
    if source is kind:
        chosen = lookup.check_settings(kind, entry.settings, skip=0)
        learner = kind(**chosen)
    elif entry.settings:
        raise InputError("A learner that is already built takes no settings. Name its class.")
    else:
        learner, chosen = source, lookup.settings_of(source)
    settings = lookup.settings_of(learner)
    definition = lookup.define(kind, settings, learners.LEARNERS)
    defaults = lookup.record(lookup.defaults(kind))
    changed = {k: v for k, v in definition["settings"].items() if v != defaults.get(k, ...)}
    label = entry.label or format_label(definition["name"], changed)
    is_imported = isinstance(entry.source, str) and "." in entry.source
    is_own = bool(definition["digest"]) or is_imported or not is_plain([*settings.values()])
    return _Learner(label, learner, frozenset(chosen), is_own)


def _check_learner_class(kind: type, source: Any) -> None:
    if not issubclass(kind, sejax.Learner):
        raise InputError(f"{source!r} is not a subclass of sejax.Learner, nor an instance of one.")
    if inspect.isabstract(kind):
        missing = ", ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"{kind.__name__} has yet to define {missing}.")
    if not dataclasses.is_dataclass(kind) or not jax.tree_util.is_tree_node(kind):
        raise InputError(
            f"{kind.__name__} is no pytree. Make it a frozen dataclass, and decorate it "
            "with jax.tree_util.register_dataclass."
        )


def _find_metric(entry: Entry, folders: Sequence[Path]) -> Callable[..., Any]:
    found = entry.source
    if isinstance(found, str):
        found = lookup.look_up(found, {}, "metric", folders)
    if not callable(found):
        raise InputError(f"{found!r} is not a function of a game and a learner's state.")
    if not entry.settings:
        return found
    return functools.partial(found, **lookup.check_settings(found, entry.settings, skip=2))


def _check_metric(name: str, metric: Callable[..., Any], learner: Any, shape: sejax.Game) -> None:
    try:
        value = jax.eval_shape(lambda it, game: metric(game, it.init(game)), learner, shape)
    except (AttributeError, KeyError, IndexError, TypeError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise ValueError(f"the metric {name!r} fails with {cause}") from None
    if getattr(value, "shape", None) != ():
        raise ValueError(f"the metric {name!r} must give one number, not {value}.")


def _make_pair(
    source: sources.Source,
    game: _Game,
    found: _Learner,
    metrics: dict[str, Any],
    spec: Spec,
    budget: int,
) -> Pair:
    name, learner = f"{found.label} on {source.label}", found.learner
    if spec.episodes > (most := MAX_EPISODES // math.ceil(game.shape.effective_horizon)):
        raise InputError(
            f"{source.label} allows at most {most:,} episodes, "
            "because samples are counted in 32 bits."
        )
    with lookup.blaming("The pair", Entry(name, None)):
        run_bytes = game.run_bytes(learner, spec.protocol.evaluations, metrics)
    if run_bytes > budget:
        raise InputError(
            f"One run of {name} needs {format_bytes(run_bytes)}, and the memory budget is "
            f"{format_bytes(budget)}. Choose a smaller game, or raise --memory or --eval-every."
        )

    practical = learner.practical_settings(game.known)
    practical = {key: float(value) for key, value in practical.items() if key not in found.chosen}
    learner = dataclasses.replace(learner, **practical)
    caveat = learner.caveat(game.known, spec.episodes)
    definition = lookup.define(type(learner), lookup.settings_of(learner), learners.LEARNERS)
    # Two spellings of the same thing share their runs. No digest can vouch for users' own.
    of_game = source.label if source.is_own else game.definition
    record = {
        "id": digest([of_game, found.label if found.is_own else definition]),
        "game": source.label,
        "learner": found.label,
        "game_definition": game.definition,
        "learner_definition": definition,
        "caveat": caveat and f"{name}: {caveat}",
        "practical": list(practical),
        "device": "cpu",
        "first_format": FORMAT,
        "warnings": [
            {"category": category, "text": f"{source.label}: {text}"}
            for text, category in game.warnings.items()
        ],
    }
    return Pair(
        record,
        game.pickled,
        shipping.dumps(learner),
        shipping.dumps(metrics),
        program=hash((source.label, shipping.signature(learner))),
        run_bytes=run_bytes,
        workload=game.workload._replace(plans=not _is_model_free(learner)),
        own_game=source.is_own,
        own_learner=found.is_own or bool(metrics),
        defaults={
            "game": source.defaults,
            "learner": lookup.record(lookup.defaults(type(learner))),
        },
        files=game.files,
    )


def _is_model_free(learner: Any) -> bool:
    ours = sejax.StrategicNashQ, sejax.OptimisticNashQ, sejax.IndependentQ, sejax.VLearning
    return isinstance(learner, ours)
