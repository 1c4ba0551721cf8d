"""`studyrunner bundle`."""

import argparse
from pathlib import Path

from studyrunner.bundle.inputs import recorded_files
from studyrunner.bundle.packing import write_bundle
from studyrunner.errors import require, unknown
from studyrunner.runner.record import RECORD, read_record

_KEPT_AS_THEY_ARE = (
    "Warnings, notes on the data and plugins' code are kept as they are. They may quote a row's number, an id or a "
    "value, so read them before you send it."
)


def main(options: argparse.Namespace) -> int:
    folder = Path(options.folder).resolve()
    changes = {key: value.strip("'\"") for key, _, value in (change.partition("=") for change in options.changes)}
    recorded = recorded_files(read_record(folder)[0]) if (folder / RECORD).is_file() else {}
    keys = ["output", "data", "overwrite", *(key for key, _ in recorded.values())]
    for key in changes.keys() - set(keys):
        raise unknown("key for bundle", key, keys)
    with_data, overwrite = (_is_true(key, changes.pop(key, "false")) for key in ("data", "overwrite"))
    output = Path(changes.pop("output", f"{folder.name}.zip")).expanduser().resolve()
    require(
        output.suffix.lower() == ".zip", f"A bundle is a zip file, so output must end in .zip, unlike {output.name}."
    )
    require(overwrite or not output.exists(), f"{output} exists. Set another output, or add overwrite=true.")
    given = {key: Path(path).expanduser().resolve() for key, path in changes.items()}
    paths = write_bundle(folder, output, with_data, given)
    parts = dict.fromkeys(path.partition("/")[0] + "/" * ("/" in path) for path in paths)
    print(f"Bundle: {output} ({output.stat().st_size / 1e6:.1f} MB), with {', '.join(parts)}")
    if with_data and "data/" not in parts:
        print("These results record no input file, so it holds none. It does hold any results for single units.")
    elif with_data:
        print("It holds the input files whole, with all their rows and columns, and the results for single units.")
    else:
        print(f"It holds no data, and no results for single units. {_KEPT_AS_THEY_ARE}")
    return 0


def _is_true(key: str, value: str) -> bool:
    require(value.lower() in ("true", "false"), f"{key} must be true or false, not {value!r}.")
    return value.lower() == "true"
