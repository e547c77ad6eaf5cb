"""The `torchfem-bq` command. Each command imports what it needs when it runs, so that `--help` answers at once."""

import io
import os
import sys

from torchfem_bq.cli.commands import app
from torchfem_bq.exceptions import InputError, SolveError
from torchfem_bq.text import printable

_EXIT_STATUS = {InputError: 2, SolveError: 1, OSError: 1, MemoryError: 1}


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="torchfem-bq")
    except tuple(_EXIT_STATUS) as error:
        # All ranks of a run stop on the same error, so one of them says it. A lost connection is each one's own.
        if os.environ.get("RANK", "0") == "0" or isinstance(error, ConnectionError | MemoryError):
            print("Error:", printable(str(error) or "the machine ran out of memory"), file=sys.stderr)
        sys.exit(next(status for kind, status in _EXIT_STATUS.items() if isinstance(error, kind)))
