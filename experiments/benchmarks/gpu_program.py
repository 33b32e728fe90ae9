"""What a program that XLA compiled for a GPU would do, read from its text."""

import math
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

_LAUNCHES = {"fusion", "fusion-start", "copy", "copy-start", "custom-call", "sort"}
_IN_PLACE = {"scatter", "dynamic-update-slice"}
_HEADING = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*)")
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    results: str  # their types and shapes
    kind: str
    details: str

    def callees(self, *roles: str) -> list[str]:
        named = re.findall(rf"\b(?:{'|'.join(roles)})=(\{{.*?\}}|\S+)", self.details)
        return re.findall(r"%([\w.-]+)", " ".join(named))

    @property
    def trips(self) -> int | None:
        """A loop's length, if XLA knows it."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.details)
        return int(known[1]) if known else None


class Program:
    """A table is an array with an axis of one of `table_lengths`, and at least `runs` of them."""

    def __init__(self, text: str, runs: int, table_lengths: Collection[int]) -> None:
        self.runs, self.table_lengths = runs, table_lengths
        self.computations: dict[str, list[Instruction]] = {}
        for line in text.splitlines():
            if heading := _HEADING.match(line):
                current = self.computations.setdefault("entry" if heading[1] else heading[2], [])
            elif parts := _INSTRUCTION.match(line):
                current.append(Instruction(*parts.groups()))

    def loops(self, name: str) -> list[tuple[str, int | None]]:
        """The body and length of each loop directly in a computation."""
        loops = (one for one in self.computations[name] if one.kind == "while")
        return [(loop.callees("body")[0], loop.trips) for loop in loops]

    def cost(self, name: str) -> Counter[str]:
        """A branch costs what its busiest case does. A loop of unknown length turns once."""
        total: Counter[str] = Counter()
        for one in self.computations[name]:
            if one.kind == "while":
                turn = self.cost(one.callees("body")[0])
                total += Counter({key: count * (one.trips or 1) for key, count in turn.items()})
                total["round trips"] += 0 if one.trips else 2  # a test before and one after
            elif one.kind == "conditional":
                cases = one.callees("branch_computations", "true_computation", "false_computation")
                costs = [*map(self.cost, cases)]
                total += Counter({key: max(c[key] for c in costs) for key in set().union(*costs)})
                total["round trips"] += 1
            elif one.kind == "call":
                total += self.cost(one.callees("to_apply")[0])
            elif one.kind in _LAUNCHES:
                copied = self._whole_tables_written(one)
                total += Counter(launches=1, copies=len(copied), copied_bytes=sum(copied))
        return total

    def _whole_tables_written(self, launch: Instruction) -> list[int]:
        """Their sizes in bytes. Selecting between two tables costs as much as copying one."""
        for fused in launch.callees("calls"):
            if any(
                one.kind in _IN_PLACE and self._tables(one.results)
                for one in self.computations[fused]
            ):
                return []
        return self._tables(launch.results)

    def _tables(self, results: str) -> list[int]:
        sizes = []
        for bits, axes in _ARRAY.findall(results):
            shape = [int(axis) for axis in axes.split(",") if axis]
            if any(
                {length, length * self.runs} & {*shape} and math.prod(shape) >= length * self.runs
                for length in self.table_lengths
            ):
                sizes.append(math.prod(shape) * int(bits or 8) // 8)
        return sizes
