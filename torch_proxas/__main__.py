"""The `torch-proxas` command."""

import sys


def main() -> int:
    """Run the command line, or name the extra that it needs."""
    try:
        from .experiments._cli import run
    except ImportError as error:
        print(f"torch-proxas: {error}", file=sys.stderr)
        return 1
    return run(sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
