"""Choosing each game's device, and the compiler's effort, from a rough model of the times.

No figure for a GPU was measured. They rest on counts from compiling for one (docs/performance.md).
"""

import math
from collections.abc import Mapping, Sequence

from sejax.sweep.plan import Capacity, Pair, Workload, accelerator_width
from sejax.sweep.spec import Spec

# Seconds on one CPU core, which skips the states that did not change.
_CPU_TURN = 0.1e-6
_CPU_MATRIX_GAME = 2e-6
_CPU_OUTCOME = 8e-9  # with chance, a planner comes back to most of the game
_SWEEPS_PER_STEP = 10  # to evaluate a stationary game, for each step of its effective horizon

# A GPU advances all the runs of a batch in lockstep, and plans on every state.
_LAUNCH_SECONDS = 2e-6
_LAUNCHES_PER_TURN = 25
_LAUNCHES_PER_MATRIX_GAME = 110
_GPU_OUTCOME = 4e-11  # about 40 bytes of memory traffic, at 1 TB/s
_GPU_COMPILATION = 10  # seconds more than the CPU's

# Without optimisation a program compiles a second or two sooner, and runs six times slower. Below
# this many seconds of running, that pays even for a sweep that is repeated two or three times.
_BRIEF = 0.1


def estimate(spec: Spec, pairs: Sequence[Pair], capacity: Capacity, budget: int) -> float:
    """The seconds that these pairs take there; infinite if a run does not fit."""
    runs, seconds = spec.instances * spec.seeds, 0.0
    for pair in pairs:
        if pair.run_bytes > budget:
            return math.inf
        if capacity.platform == "cpu":
            seconds += runs * spec.episodes * _cpu_episode(pair.workload)
        else:
            width = accelerator_width(spec, capacity, budget // pair.run_bytes)
            seconds += math.ceil(runs / width) * spec.episodes * _gpu_episode(pair.workload, width)
    if capacity.platform != "cpu":
        seconds += _GPU_COMPILATION * len({pair.program for pair in pairs}) * capacity.lanes
    return seconds / min(capacity.lanes, runs * len(pairs))


def choose(game: str, seconds: Mapping[str, float], before: str | None) -> tuple[str, str]:
    """The platform for a game, and the sentence that says why."""
    if before and before in seconds:
        return before, f"{game}: using the {before.upper()}, like its stored runs."
    best = min(seconds, key=seconds.__getitem__)
    times = " and ".join(f"{_duration(seconds[name])} on the {name.upper()}" for name in seconds)
    return best, f"{game}: using the {best.upper()}. A rough estimate is {times}. See --device."


def is_brief(spec: Spec, pairs: Sequence[Pair]) -> bool:
    """Whether the pairs of one program are better off with a hasty compilation."""
    if any(pair.is_own or pair.platform != "cpu" for pair in pairs):
        return False  # only our own arithmetic is known to give the same bits either way
    work = pairs[0].workload
    sweeps = spec.protocol.evaluations * (_SWEEPS_PER_STEP * work.steps if work.stationary else 1)
    one_run = spec.episodes * _cpu_episode(work) + sweeps * work.outcomes * _CPU_OUTCOME
    return len(pairs) * spec.instances * spec.seeds * one_run < _BRIEF


def _cpu_episode(work: Workload) -> float:
    step = _CPU_MATRIX_GAME if work.simultaneous else _CPU_TURN
    replans = work.plans and (work.stochastic or work.stationary)
    return work.steps * step + replans * work.outcomes * _CPU_OUTCOME


def _gpu_episode(work: Workload, width: int) -> float:
    launches = _LAUNCHES_PER_MATRIX_GAME if work.simultaneous else _LAUNCHES_PER_TURN
    # A batch waits for its longest episode.
    steps = work.steps * (math.log(width) + 1 if work.stationary else 1)
    return steps * launches * _LAUNCH_SECONDS + work.plans * width * work.outcomes * _GPU_OUTCOME


def _duration(seconds: float) -> str:
    if seconds == math.inf:
        return "too little memory"
    unit, size = next((u for u in (("h", 3600), ("min", 60)) if seconds >= 2 * u[1]), ("s", 1))
    return f"{max(1, round(seconds / size)):,} {unit}"
