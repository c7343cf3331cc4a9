"""The same as `rmm evaluate`."""

import sys

from rmm_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
