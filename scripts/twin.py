"""The same as `safemind twin`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["twin", *sys.argv[1:]]))
