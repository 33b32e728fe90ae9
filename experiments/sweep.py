"""`python experiments/sweep.py ARGS` is `sejax sweep ARGS`, with the sejax of this checkout."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parent.parent)
    from sejax.cli import run_and_exit

    run_and_exit(["sweep", *sys.argv[1:]])
