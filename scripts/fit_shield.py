"""The same as `safemind fit-shield`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit-shield", *sys.argv[1:]]))
