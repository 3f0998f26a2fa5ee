"""The same as `safemind import`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["import", *sys.argv[1:]]))
