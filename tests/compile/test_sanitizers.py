"""Real runs touch no memory but their own, and do nothing that C leaves undefined."""

import dataclasses
import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import sejax
from sejax._compile import library
from sejax._compile.kernel import kernel
from sejax.training.run import train_with
from tests.compile import random_programs, test_operations
from tests.compile.support import translations
from tests.oracle import games

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")]

FLAGS = "-w -ffp-contract=off -fsanitize=address,undefined,float-cast-overflow"
# XLA packs arrays side by side, where an overrun would go unseen. Here each is allocated alone.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
int main(void) {{
  size_t sizes[] = {{{sizes}}};
  void *arrays[{count}];
  for (int i = 0; i < {count}; i++) arrays[i] = malloc(sizes[i]);
  for (int i = 0; i < {given}; i++) fread(arrays[i], 1, sizes[i], stdin);
  {prepare}
  compute({arguments});
  for (int i = {given}; i < ARRAYS; i++) fwrite(arrays[i], 1, sizes[i], stdout);
  for (int i = 0; i < {count}; i++) free(arrays[i]);
}}
"""


def run_checked(function, arguments, folder, edit=lambda source: source):
    """Run a function's one kernel under the sanitizers, and give its results' bytes."""
    (translation,) = translations(function, *arguments)
    inputs = [*jax.tree.leaves(arguments), *translation.constants]
    sizes = [*map(int, re.search(r"ARRAY_BYTES \{(.*)\}", translation.source)[1].split(","))]
    # An argument that is updated in place is passed as its result.
    sources = {len(inputs) + result: given for given, result in translation.aliases.items()}
    places = [i for i in range(len(sizes) + len(translation.work)) if i not in sources]
    for result, given in sources.items():
        places[given] = result
    main = MAIN.format(
        sizes=", ".join(map(str, sizes + translation.work)),
        count=len(sizes) + len(translation.work),
        given=len(inputs),
        prepare="".join(
            f"memcpy(arrays[{a}], arrays[{b}], sizes[{a}]);" for a, b in sources.items()
        ),
        arguments=", ".join(f"arrays[{place}]" for place in places),
    )
    (folder / "main.c").write_text(edit(translation.source) + main)
    includes = f"-I{Path(library.__file__).parent}", f"-I{jax.ffi.include_dir()}"
    command = ["gcc", *FLAGS.split(), "-fno-sanitize-recover=all", *includes, "main.c", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    content = b"".join(np.asarray(one).tobytes() for one in inputs)
    done = subprocess.run([folder / "a.out"], input=content, capture_output=True, timeout=300)
    assert not done.returncode, done.stderr.decode()
    return done.stdout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Wild(sejax.StrategicNashQ):
    """Reads and writes far outside its tables, after promising not to."""

    def observe(self, game, state, step):
        far = step.edge * 1_000_003 * (1 - 2 * (step.edge % 2))
        seen = state.counts.at[far].get(mode="promise_in_bounds")
        counts = state.counts.at[far + 1000].add(seen // step.edge, mode="promise_in_bounds")
        return super().observe(game, state._replace(counts=counts), step)


@pytest.mark.parametrize(
    ("learner", "make"),
    [
        (sejax.StrategicULCB(), lambda: sejax.games.decoy(jax.random.key(0), decoys=50, size=20)),
        (sejax.OptimisticULCB(confidence=0.9), lambda: uneven(horizon=3)),
        (sejax.OptimisticNashQ(bonus=0.1), lambda: uneven(horizon=3)),
        (sejax.StrategicULCB(bonus=0.1), lambda: sejax.games.soccer(rows=2, columns=3)),
        (Wild(), lambda: sejax.games.tree(jax.random.key(0), depth=4, actions=4)),
    ],
)
def test_a_run(learner, make, tmp_path):
    def train(learner, game, key, lengths):
        return train_with(learner, game, key, lengths)

    arguments = jax.device_put((learner, make(), np.zeros(2, np.uint32), np.full(4, 100)))
    expected = np.asarray(train(*arguments).nash_conv)
    assert np.isfinite(expected).all()
    assert expected.tobytes() in run_checked(train, arguments, tmp_path)


def uneven(**time):
    return sejax.Game.from_dense(**games.random_game(0, "mixed", support=2, **time))


@pytest.mark.parametrize("dtype", ["int8", "int32", "uint16", "int64", "float32"])
def test_arithmetic_on_extreme_numbers(dtype, tmp_path):
    numbers = test_operations.extremes(dtype)
    arguments = [grid.ravel() for grid in np.meshgrid(numbers, numbers, numbers[:1])]
    with jax.enable_x64(True):
        assert run_checked(kernel(test_operations.exact_arithmetic), arguments, tmp_path)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_program(seed, tmp_path):
    arguments = [batch[0] for batch in random_programs.inputs(seed)]
    assert run_checked(kernel(random_programs.program(seed)), arguments, tmp_path)


def test_an_index_that_is_not_clamped_would_be_found(tmp_path):
    read = kernel(lambda table, index: table[index])
    with pytest.raises(AssertionError, match="heap-buffer-overflow"):
        arguments = np.zeros(99, np.float32), np.int32(100)
        run_checked(read, arguments, tmp_path, lambda source: source.replace("< 98 ?", "< 999 ?"))
