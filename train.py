"""The same as `rmm train`."""

import sys

from rmm_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
