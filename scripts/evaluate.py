"""The same as `safemind evaluate`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
