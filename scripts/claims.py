"""The same as `safemind claims`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["claims", *sys.argv[1:]]))
