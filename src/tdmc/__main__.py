import sys

from tdmc._cli.main import main

sys.exit(main())
