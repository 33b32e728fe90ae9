import jax
import pytest


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test in float32 with x64 off, and in float64 with it on."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
