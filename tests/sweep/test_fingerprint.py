"""A digest changes with a game's data or a user's code, and with nothing else."""

import dataclasses
import math

import cloudpickle
import numpy as np
import optax

import sejax
from sejax.sweep.fingerprint import digest, recorded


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

    first, again, other = recorded({"a": web(1), "b": web(1), "c": web(2)}).values()
    assert first == again != other


def test_plain_data_counts_in_full():
    assert len({*recorded({last: [math.inf] * 60_000 + [last] for last in (1, 2)}).values()}) == 2
