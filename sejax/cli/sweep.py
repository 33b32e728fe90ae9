"""`sejax sweep`."""

from __future__ import annotations

import argparse
import gc
from typing import Any

from sejax.cli.report import present

_EXAMPLES = """\
examples:
  sejax sweep
      the paper's five learners on its largest decoy game
  sejax sweep --game tree:depth=5,actions=6 --learner strategic_ulcb --learner iql:epsilon=0.1
      every learner on every game
  sejax sweep --game stochastic --learner "strategic_ulcb:bonus=[0.1,0.3,1]" --seeds 4
      brackets make a grid
  sejax sweep experiments/paper/figure3.toml --instances 10
      flags override the file

games:     decoy, deep_sea, tree, simultaneous_tree, matrix, stochastic, soccer,
           openspiel:NAME(...):discount=D, a .npz, .efg, .nfg or .csv file,
           or your own module.function
learners:  strategic_ulcb, optimistic_ulcb, threshold_ulcb, strategic_nash_q,
           optimistic_nash_q, iql, nash_vi, v_learning, minimax_q, nash_dqn, fixed,
           your own module.Class, or two of these as "A vs B"
`sejax list` shows their settings.
"""


def add_command(commands: Any) -> None:
    about = "run learners on games, or resume doing so"
    sweep = commands.add_parser("sweep", help=about, description=about, epilog=_EXAMPLES)
    sweep.set_defaults(command=run)
    sweep.add_argument("file", nargs="?", metavar="FILE.toml", help="a sweep file")
    count: dict[str, Any] = {"metavar": "N"}  # as text, which the specification reads
    repeated: dict[str, Any] = {"action": "append", "metavar": "NAME:SETTING=VALUE,..."}
    switch: dict[str, Any] = {"action": argparse.BooleanOptionalAction}

    add = sweep.add_argument_group("what to run").add_argument
    add("--game", dest="games", help="repeats (default: a demonstration)", **repeated)
    add("--learner", dest="learners", help="repeats (default: the paper's five)", **repeated)
    add("--instances", help="instances of each game (default: 10)", **count)
    add("--seeds", help="runs of each learner on each instance (default: 1)", **count)
    add("--episodes", help="episodes in each run (default: 10000)", **count)
    about = "episodes between evaluations, or log (default: about episodes / 200)"
    add("--eval-every", metavar="N|log", help=about)
    add("--eval-at", metavar="N,N,...", help="the episodes after which to evaluate")
    about = "self_play (the default), uniform, generative, or module.function(game) for a policy"
    add("--data", metavar="SOURCE", help=about)
    add("--base-seed", help="the source of all randomness (default: 0)", **count)
    about = "the NashConv that counts as solved, in the game's units (default: 1e-6)"
    add("--tolerance", metavar="NASH_CONV", help=about)
    add("--relative-tolerance", metavar="SHARE", help="or as a share of the spread of returns")
    add("--stop-early", help="end each run once its bounds prove that it is solved", **switch)

    add = sweep.add_argument_group("what to keep").add_argument
    add("--out", metavar="FOLDER", help="the results folder (default: one under results/)")
    about = (
        "also record regret (cumulative NashConv), exploitability, return, "
        "exploration_nash_conv, exploration_regret or module.function(game, state); repeats"
    )
    add("--metric", dest="metrics", action="append", metavar="NAME", help=about)
    add("--save-policies", help="keep each run's final policy", **switch)

    add = sweep.add_argument_group("how to run it").add_argument
    add("--device", metavar="cpu|gpu", help="(default: the GPU, if JAX has one)")
    add("--workers", help="local threads (default: one for each core)", **count)
    add("--memory", metavar="SIZE", help="budget for batches, such as 4GB (default: half the free)")
    add("--batch-size", help="runs in a batch (default: chosen within the budget)", **count)
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    add("--dry-run", action="store_true", help="print the runs, batches and memory, and stop")
    add("--quiet", action="store_true", help="show no progress")


def run(file: str | None, dry_run: bool, quiet: bool, **settings: Any) -> int:
    import jax

    from sejax.sweep import runner
    from sejax.sweep.spec import make_spec

    spec = make_spec(file, **settings)
    if spec.device == "cpu" or spec.scheduler:  # so that JAX does not even open a GPU
        jax.config.update("jax_platforms", "cpu")
    gc.freeze()  # importing and tracing make many objects, and little garbage
    gc.set_threshold(100_000)

    def warn(text: str) -> None:
        runner.print_note(f"sejax: warning: {text}")

    if dry_run:
        print(runner.dry_run(spec, warn))
        return 0
    results = runner.execute(spec, quiet=quiet, warn=warn)
    return present(results, in_full=False)
