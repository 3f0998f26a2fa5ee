import sys

from safemind_cli.main import main

sys.exit(main())
