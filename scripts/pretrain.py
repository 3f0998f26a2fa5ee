"""The same as `safemind pretrain`."""

import sys

from safemind_cli.main import main

if __name__ == "__main__":
    sys.exit(main(["pretrain", *sys.argv[1:]]))
