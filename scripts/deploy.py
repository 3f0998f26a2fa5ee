"""The same as `safemind deploy`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["deploy", *sys.argv[1:]]))
