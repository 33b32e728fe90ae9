"""A digest changes with a game's data or a user's code, and with nothing else."""

import dataclasses
import json
import math
import sys

import cloudpickle
import numpy as np
import optax
import pytest

import sejax
from sejax.sweep.fingerprint import digest, inspected, recordable
from tests.sweep.own import Methodical
from tests.sweep.support import HERE


def defined(source):
    namespace = {"__name__": "__main__", "dataclasses": dataclasses}
    exec(source, namespace)
    return namespace["thing"]


def test_edits_change_the_digest_and_redefinition_does_not():
    for source in [
        "def thing(key): return key + 1",
        "def thing(key, size=1): return size",
        "SIZE = 1\ndef thing(key): return SIZE",
        "def helper(): return 1\ndef thing(key): return helper() + thing(key)",
        "thing = (lambda size: lambda key: size)(1)",
        "class Family:\n def __call__(self, key): return 1\nthing = Family()",
        "class Family:\n pass\nthing = Family()\nthing.size = 1",
        "class Base:\n def rate(self): return 1\nclass thing(Base):\n pass",
        "@dataclasses.dataclass\nclass thing:\n @property\n def rate(self): return 1",
    ]:
        original = digest(defined(source))
        assert digest(cloudpickle.loads(cloudpickle.dumps(defined(f"\n\n{source}")))) == original
        assert digest(defined(source.replace("1", "2"))) != original, source


def test_schedules_differ_by_their_numbers():
    first, again, other = (digest(optax.linear_schedule(1, 0, n)) for n in (100, 100, 200))
    assert first == again != other


def test_games_with_equal_arrays_differ_by_who_moves():
    row, column = (sejax.games.matrix(payoffs=np.arange(2.0).reshape(s)) for s in [(1, 2), (2, 1)])
    np.testing.assert_array_equal(row.rewards, column.rewards)
    before = digest(row)
    assert before != digest(column)
    sejax.uniform_policy(row)  # fills the layout's caches
    assert digest(row) == before


def test_inspecting_a_densely_linked_object_ends():
    def web(mark):
        nodes = [{"mark": mark} for _ in range(30)]
        for node in nodes:
            node["neighbours"] = nodes
        return nodes

    assert inspected(web(1)) == inspected(web(1)) != inspected(web(2))


def test_plain_data_counts_in_full():
    assert recordable([math.inf] * 60_000 + [1]) != recordable([math.inf] * 60_000 + [2])


def test_a_learner_keeps_the_digest_that_format_1_stored():
    manifest = json.loads((HERE / "format1_mixed" / "sweep.json").read_text())
    stored = next(pair for pair in manifest["pairs"] if pair["learner"] == "own.Methodical")
    if not manifest["versions"][0]["python"].startswith("{}.{}.".format(*sys.version_info)):
        pytest.skip("a digest covers bytecode, which depends on Python's version")
    assert inspected([Methodical, ()]) == stored["learner_definition"]["digest"]
