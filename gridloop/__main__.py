"""The `gridloop` command, which is also `python -m gridloop`."""

import sys

from gridloop._packages import HiddenPackageError, require_our_packages


def main() -> None:
    """Run the command line. A file that hides one of our packages is bad input, and exits with 2."""
    try:
        require_our_packages()
    except HiddenPackageError as error:
        sys.stderr.write(f"Error: {error}\n")
        sys.exit(2)
    from scenarios import cli

    cli.main()


if __name__ == "__main__":
    main()
