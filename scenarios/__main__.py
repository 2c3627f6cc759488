"""`python -m scenarios` is the `gridloop` command."""

from scenarios.cli import main

main()
