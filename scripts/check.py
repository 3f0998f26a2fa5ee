"""The same as `safemind check`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["check", *sys.argv[1:]]))
