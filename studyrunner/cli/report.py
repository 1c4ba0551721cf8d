"""`studyrunner report`."""

import argparse
from pathlib import Path

from studyrunner.report.page import write_report
from studyrunner.results.files.storage import load


def main(options: argparse.Namespace) -> int:
    path = Path(options.folder).resolve()
    print(f"Report: {write_report(load(path), path.parent if path.is_file() else path)}")
    return 0
