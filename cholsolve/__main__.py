import sys

from cholsolve.cli.main import main

sys.exit(main())
