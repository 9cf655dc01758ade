import sys

from unfold.cli import main

sys.exit(main())
