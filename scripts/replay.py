"""The same as `safemind replay`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["replay", *sys.argv[1:]]))
