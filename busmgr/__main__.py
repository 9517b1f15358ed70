"""`python -m busmgr`."""

from busmgr.cli import main

main()
