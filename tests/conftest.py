"""Settings for all tests. They compile exactly as users' programs do."""

import atexit
import gc
import os
import shutil
import signal
import tempfile

from hypothesis import HealthCheck, configuration, settings

# Caches stay out of the user's home. Workers and other child processes inherit the folder.
if "PYTEST_XDIST_WORKER" not in os.environ:
    folder = tempfile.mkdtemp(prefix="sejax-cache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ.update(XDG_CACHE_HOME=folder, MPLCONFIGDIR=os.path.join(folder, "matplotlib"))
configuration.set_hypothesis_home_dir(os.environ["XDG_CACHE_HOME"])

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
# A background job ignores Ctrl-C, and so would the commands that it starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
