import sys

from rmm_jax.cli.main import main

sys.exit(main())
