"""`python -m vpp_pypsa` is the command `vpp-pypsa`."""

import sys

from vpp_pypsa.cli import main

if __name__ == "__main__":
    sys.exit(main())
