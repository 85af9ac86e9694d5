"""The entry point of the `jaxcover` command, which is also `python -m jaxcover`."""

import sys

_EXIT_INTERRUPTED = 130  # as in `jaxcover.cli`, which may not have been imported


def command() -> None:
    """Run the command given in `sys.argv`, and end the process with its exit status."""
    # The import is made only here, so that Ctrl-C during it ends quietly too.
    try:
        from jaxcover.cli import main, process
    except KeyboardInterrupt:
        sys.exit(_EXIT_INTERRUPTED)
    # `main.main` parses the arguments and runs the command. `process.run` adds the handling of
    # Ctrl-C, and exits.
    process.run(main.main)


if __name__ == "__main__":
    command()
