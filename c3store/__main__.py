import sys

from c3store.cli import main

sys.exit(main())
