import sys

from c3sim.cli import main

sys.exit(main())
