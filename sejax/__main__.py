import sys

from sejax.cli import main

sys.exit(main())
