import sys

from vold_py.cli.main import main

sys.exit(main())
