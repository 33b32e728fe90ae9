"""Backing up blocks of states gives what one state after another gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sejax.model.layout import Layout
from sejax.model.stage import Strategies
from sejax.planning import backups

# For each layer, runs of (states, rows, columns).
LAYOUTS = {
    "one size": [[(1, 2, 3)], [(70, 2, 3)], [(9, 2, 3)]],
    "padded": [[(1, 3, 3)], [(3, 3, 3), (1, 2, 3)], [(2, 2, 3), (40, 3, 3)], [(3, 3, 3)]],
    "turns": [[(1, 3, 1)], [(3, 1, 3)], [(9, 3, 1)], [(27, 1, 3)], [(81, 3, 1), (2, 1, 1)]],
    "mixed": [[(1, 2, 1)], [(1, 2, 1), (1, 1, 2)] * 9],
}


def layout_of(layers):
    sizes = [size for runs in layers for count, *size in runs for _ in range(count)]
    return Layout([sum(run[0] for run in runs) for runs in layers], *np.transpose(sizes))


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_state_is_backed_up_once_after_the_next_layer(name):
    layout, rng = layout_of(LAYOUTS[name]), np.random.default_rng(0)
    following = np.append(layout.layer_starts[layout.layers + 1], [layout.end])
    values = rng.integers(9, size=(2, layout.end + 1), dtype=np.int32)
    q, rows, columns = rng.integers(9, size=(3, 2, layout.padded_edges), dtype=np.int32)

    def back_up(stage, tables):
        value = tables[0][stage.node] + tables[0][jnp.asarray(following)[stage.node]]
        own = jax.vmap(stage.read)(jnp.stack([tables[1], -tables[1]]))
        played = stage.read_strategies(tables[2])
        return value, own[0] - own[1] + value, Strategies(*(side + 1 for side in played))

    plan = jax.jit(jax.vmap(lambda *tables: backups.backward_induction(layout, back_up, tables)))
    found = jax.device_get(plan(values, q, (rows, columns)))
    for node in reversed(range(layout.end)):
        first, stop = layout.first_edges[node : node + 2]
        values[:, node] += values[:, following[node]]
        q[:, first:stop] = 2 * q[:, first:stop] + values[:, node, None]
        rows[:, first : first + layout.rows[node]] += 1
        columns[:, first : first + layout.columns[node]] += 1
    jax.tree.map(np.testing.assert_array_equal, found, (values, q, (rows, columns)))
