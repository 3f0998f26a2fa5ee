"""The same as `safemind export`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["export", *sys.argv[1:]]))
