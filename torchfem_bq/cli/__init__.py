"""The `torchfem-bq` command. Each command imports what it needs when it runs, so that `--help` answers at once."""

import sys

from torchfem_bq.cli.commands import app
from torchfem_bq.exceptions import InputError, SolveError

_EXIT_STATUS = {InputError: 2, SolveError: 1, OSError: 1}


def main() -> None:
    try:
        app(prog_name="torchfem-bq")
    except tuple(_EXIT_STATUS) as error:
        print("Error:", "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(error)), file=sys.stderr)
        sys.exit(next(status for kind, status in _EXIT_STATUS.items() if isinstance(error, kind)))
