"""The `torch-proxas` command."""

import sys

from ._cli._startup import INTERRUPTED, INTERRUPTED_STATUS, end_startup


def main() -> int:
    """Run the command line, or name the extra that it needs."""
    try:
        from ._cli._command import run

        end_startup()
        return run(sys.argv[1:])
    except ImportError as error:
        print(f"torch-proxas: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(INTERRUPTED, file=sys.stderr)
        return INTERRUPTED_STATUS


if __name__ == "__main__":
    sys.exit(main())
