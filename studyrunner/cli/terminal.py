"""What commands print: results on standard output; warnings and failures on standard error."""

import sys

import xarray as xr

from studyrunner.report.summary import summary


def tell(prefix: str, message: str) -> None:
    sys.stdout.flush()
    print(f"{prefix}: {message}", file=sys.stderr)


def print_results(results: xr.Dataset) -> None:
    text, cautions = summary(results).parts()
    print(text, end="\n\n", flush=True)
    if cautions:
        print(cautions, file=sys.stderr)
