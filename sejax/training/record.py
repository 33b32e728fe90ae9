"""What `train` returns."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from sejax import checks
from sejax.model.layout import Layout
from sejax.model.policy import Policy
from sejax.model.records import Extended


class _Items(NamedTuple):
    episodes: Array  # [T], played so far
    samples: Array  # [T], steps played so far
    nash_conv: Array  # [T], of the evaluation policy
    lower: Array  # [T], the learner's bounds at the start of the game
    upper: Array  # [T]
    target_share: Array | None  # [T], of the episodes so far; None unless the game has a target
    failed: Array  # [], whether a solver failed; NashConv and the bounds are NaN from then on
    policy: Policy  # the last evaluation policy
    state: Any  # the learner's last state


class Run(Extended, _Items):  # type: ignore[misc]
    """The record of a run, as `train` returns it, with an entry for each of its `T` evaluations.

    When unpacked as a tuple it lacks the last four attributes.

    Attributes:
        episodes: `[T]`, the episodes played so far.
        samples: `[T]`, the steps played so far.
        nash_conv: `[T]`, the exact NashConv of the evaluation policy.
        lower: `[T]`, the learner's lower bound on the game's value.
        upper: `[T]`, its upper bound.
        target_share: `[T]`, the share of episodes so far that chose a decoy game's target. It is
            None in other games.
        failed: whether a solver failed. NashConv, the bounds and the policy are NaN from then on.
        policy: the last evaluation policy.
        state: the learner's last state. For ULCB and Nash-Q, its `counts` holds each edge's visits.
        gap: `[T]`, `upper - lower` before they were rounded. Judge a certificate by this.
        metrics: `[T, ...]` for each metric that `train` was given, by name.
        target_episodes: `[T]`, the count behind `target_share`.
        game_checksums: internal. By these `resume` recognises the game.

    Examples:
        >>> game, learner = sejax.games.deep_sea(size=3), sejax.StrategicULCB()
        >>> sejax.train(learner, game, jax.random.key(0), episodes=20, eval_every=10)
        Run(evaluations=2, last: episodes=20, nash_conv=0, bounds=(1, 1))
    """

    gap: Array  # [T], `upper - lower` before they were rounded
    metrics: dict[str, Any]  # [T, ...] for each that `train` was given
    target_episodes: Array | None  # [T], the count behind `target_share`
    game_checksums: Array | None  # [4], as `resuming.checksums` gives them
    _extras: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("gap", "metrics", "target_episodes", "game_checksums")
    )
    # The learner's name and the layout. They are no part of the pytree, so that any runs of one
    # shape can be stacked or compared.
    _origin: tuple[str, Layout] | None = None

    def __repr__(self) -> str:
        curves = self.episodes, self.nash_conv, self.lower, self.upper
        if not all(getattr(curve, "ndim", 0) for curve in curves):
            return "Run(...)"  # JAX also puts placeholders in a pytree
        *batch, evaluations = self.nash_conv.shape
        parts = [f"batch={tuple(batch)}"] * bool(batch) + [f"evaluations={evaluations}"]
        if all(isinstance(c, Array | np.ndarray) for c in curves) and not checks.is_traced(curves):
            last = (np.asarray(curve)[..., -1].mean() for curve in curves)
            episodes, nash_conv, lower, upper = last
            parts.append(
                f"{'mean ' * bool(batch)}last: episodes={episodes:,.0f}, "
                f"nash_conv={nash_conv:.4g}, bounds=({lower:.6g}, {upper:.6g})"
            )
        if self.metrics:
            parts.append(f"metrics={[*self.metrics]}")
        return f"Run({', '.join(parts)})"
