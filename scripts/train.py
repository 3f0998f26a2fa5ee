"""The same as `safemind train`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
