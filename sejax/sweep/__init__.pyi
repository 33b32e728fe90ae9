from .results import Results as Results
from .results import load_results as load_results
from .runner import run_sweep as run_sweep
from .runs import Runs as Runs
