"""The same as `safemind play`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["play", *sys.argv[1:]]))
