"""What the tests of text files share."""

import contextlib
import warnings

import jax
import numpy as np
from hypothesis import strategies as st

import sejax

# The ways in which editors and spreadsheets save one text.
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "stray space": lambda text: ("\n" + text.replace("\n", "\u00a0 \n\n")).encode(),
}


def load(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return sejax.load_game(path)


def assert_same(game, other):
    assert jax.tree.structure(game) == jax.tree.structure(other)
    for table, expected in zip(jax.tree.leaves(game), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(table, expected, strict=True)


@st.composite
def mutations(draw, text, pieces):
    """`text` with a few stretches replaced by some of `pieces`, or by any bytes."""
    content = text.encode()
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        stop = start + draw(st.sampled_from([0, 1, 1, 3, 20, len(content)]))
        piece = draw(st.sampled_from(["", *pieces]).map(str.encode) | st.binary(max_size=3))
        content = content[:start] + piece + content[stop:]
    return content


def assert_read_or_refused(path, content):
    """Any other exception fails. What is read passes every check of a game file."""
    game = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        with contextlib.suppress(ValueError):
            game = load(path, content)
        if game is not None:
            sejax.save_game(path.with_suffix(".npz"), game)
