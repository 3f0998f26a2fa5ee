"""The same as `safemind bench`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["bench", *sys.argv[1:]]))
