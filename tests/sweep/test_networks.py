"""A network's rounding depends on how it is compiled, and sweeps allow for that."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import sejax
from sejax.sweep import runner
from tests.sweep.own import Methodical

pytestmark = pytest.mark.filterwarnings("ignore:.*(certify nothing|first evaluation)")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nonlocal(Methodical):
    """Counts as a network, and compiles in a fraction of the time."""

    local = False


def sweep(out, rounding=0.0, **settings):
    metrics = {"drift": lambda game, state: state.steps * (1 + rounding)}
    small = {"games": "matrix:rows=3,columns=1", "episodes": 8, "metrics": metrics}
    return sejax.run_sweep(learners=Nonlocal(), out=out, **small, **settings)


def weights(game, state):
    return sum(abs(layer).sum() for layer, _ in state.network)


def rewrite(folder, old, new):
    path = folder / "sweep.json"
    text = json.dumps(json.loads(path.read_text()))
    assert old in text
    path.write_text(text.replace(old, new))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    sweep(folder := tmp_path_factory.mktemp("network"), instances=1)
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "copy")


def test_a_network_goes_on_with_another_jax(folder):
    rewrite(folder, '"jaxlib": "', '"jaxlib": "older than ')
    with pytest.warns(UserWarning, match="other versions or a GPU may explain that"):
        assert sweep(folder, 0.1, instances=2).array("finished").sum() == 2


def test_a_network_need_not_repeat_its_bits_on_a_gpu(folder, monkeypatch):
    cpu = sejax.training.parallel.devices("cpu")
    monkeypatch.setattr(runner, "choose_platform", lambda *_: "gpu")
    monkeypatch.setattr(sejax.training.parallel, "devices", lambda _: cpu)
    rewrite(folder, '"device": "cpu"', '"device": "gpu"')
    with pytest.warns(UserWarning, match="other versions or a GPU may explain that"):
        assert sweep(folder, 0.1, instances=2).array("finished").sum() == 2


@pytest.mark.slow
def test_an_edited_network_is_refused_where_nothing_else_changed(tmp_path):
    def train(rate, instances):
        learner = sejax.NashDQN(optimizer=optax.adam(rate), width=8, batch_size=8)
        small = {"games": "tree:depth=2", "episodes": 40, "metrics": {"weights": weights}}
        sejax.run_sweep(learners={"net": learner}, instances=instances, out=tmp_path, **small)

    train(3e-3, instances=1)
    with pytest.raises(ValueError, match="no longer repeats its stored runs"):
        train(4e-3, instances=2)


@pytest.mark.slow
def test_the_batch_size_changes_no_network_on_a_cpu(tmp_path):
    settings = {"games": "soccer:rows=2,columns=3", "learners": "nash_dqn", "episodes": 60}
    settings |= {"instances": 1, "eval_every": 20, "device": "cpu"}
    alone = sejax.run_sweep(**settings, seeds=8, batch_size=1, out=tmp_path / "alone")
    together = sejax.run_sweep(**settings, seeds=64, batch_size=8, out=tmp_path / "together")
    curves = alone.array("nash_conv"), together.array("nash_conv")[:, :, :, :8]
    np.testing.assert_array_equal(*curves)


def test_the_releases_network_opens_and_is_not_mixed_with_todays(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format2_network"), tmp_path / "copy")
    settings = {"games": "deep_sea:size=2", "learners": "nash_dqn", "episodes": 10, "out": folder}
    with pytest.raises(ValueError, match="did not back up its bounds"):
        sejax.run_sweep(**settings, instances=1, seeds=2)
    assert sejax.load_results(folder).array("finished").sum() == 1
