"""``python -m c3sample``."""

import sys

from c3sample.cli import main

sys.exit(main())
