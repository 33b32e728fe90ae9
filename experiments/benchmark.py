"""Measure sejax. Each section prints Markdown tables, for docs/reference/performance.md."""

import argparse
import subprocess
import sys
from pathlib import Path

SECTIONS = {
    "workloads": "the four paper-sized sweeps beside the C yardstick",
    "kernels": "compiled runs on each path and matrix solvers, without the command around them",
    "parallel": "parallel_map beside jit(vmap)",
    "own": "learners as users write them, beside the built-in ones",
    "first": "the first train and solve, and a tiny sweep with an empty and a warm cache",
    "general": "simultaneous and stochastic games beside NumPy and SciPy",
    "growth": "start-up, and the cost of runs and of building games against their sizes",
    "discounted": "solving soccer beside Shapley's iteration and sGameSolver",
    "loops": "policy iteration on a ring, soccer and Pig, beside SciPy's",
    "versus": "two learners in one game, beside each alone",
    "data": "offline data and a generative model beside self-play, and the metrics of play",
    "littman": "Littman's comparison of minimax-Q and Q-learning on soccer",
    "scaling": "a sweep's time and memory against its runs, and the demonstration's",
    "solvers": "the matrix-game solvers' accuracy and speed",
    "gpu": "batches of runs and of matrix games on a GPU, beside one core",
    "openspiel": "imported games: values, learning and speed",
    "agreement": "episodes to solve beside the authors' code and the yardstick",
    "paper": "the paper's figures: their time, and a number for each claim",
    "ties": "persistent ties and the threshold rule, beside uniform ties and alpha-beta",
    "certificates": "confidence and replan: misses, gaps and time",
    "coverage": "how often the report's intervals hold the truth, on real runs",
    "bonus": "NashConv with default settings on games with chance",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:12} {purpose}" for name, purpose in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", default=["workloads"], help="or 'all'")
    sections = parser.parse_args().sections
    if unknown := set(sections) - {*SECTIONS, "all"}:
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    for name in SECTIONS if "all" in sections else sections:
        print(f"## {name}: {SECTIONS[name]}\n", flush=True)
        # A process each, so that no section warms another's caches.
        command = [sys.executable, "-m", f"experiments.benchmarks.{name}"]
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True)


if __name__ == "__main__":
    main()
