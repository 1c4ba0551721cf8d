"""A bundle's README: what to open, and what to type."""

import platform
from collections.abc import Mapping

from studyrunner import __version__
from studyrunner.report.tables.markup import markdown_text

_READ = """\
# {title}

## Read it

Open `results/report.html` in a browser. It needs no other file and no network.

`results/{dataset}` is a netCDF file with every estimate and their covariances. {disclosure}
"""
_WHOLE = "It also holds each unit's cluster, treatment and any coordinates, and `data/` holds any input files."
_WITHOUT_UNITS = "Its variables and the report's figures hold nothing about single units or single clusters."
_RUN = """\
## Run it again

You need Python {python}, and a network for pip. In this folder, type:

```sh
python -m venv venv
venv/bin/python -m pip install -r requirements.txt
venv/bin/studyrunner reproduce results{keys}
```

On Windows, write `venv\\Scripts\\` for `venv/bin/`. The last command runs every analysis again, and says whether the
numbers agree with those in `results/`. Add `output=again` to keep the new results, and then type
`venv/bin/studyrunner report again` for their report.
"""
_NO_RECORD = "These results were saved from Python without a record of their files, so they cannot be run again.\n"


def readme(title: str, dataset: str, is_whole: bool, sections: list[str]) -> str:
    disclosure = _WHOLE if is_whole else _WITHOUT_UNITS
    lead = _READ.format(title=markdown_text(title), dataset=dataset, disclosure=disclosure)
    return "\n".join([lead, *(sections or [_NO_RECORD])])


def how_to_run(absent: Mapping[str, tuple[str, str]], made_by: set[str], has_plugins: bool) -> list[str]:
    """`absent` has the key and the SHA-256 of each file that the bundle lacks, by its name."""
    keys = [key for key, _ in absent.values()]
    typed = "".join(f" {key}={'FILE' if keys.count(key) == 1 else 'FOLDER'}" for key in dict.fromkeys(keys))
    sections = [_RUN.format(python=".".join(platform.python_version_tuple()[:2]), keys=typed)]
    if absent:
        rows = "".join(f"| `{key}` | {markdown_text(name)} | {sha256} |\n" for name, (key, sha256) in absent.items())
        sections.append(
            "The data are not in this bundle. Get these files from the authors, and give each one's path as FILE, or "
            f"the FOLDER that holds several.\n\n| Key | File | SHA-256 |\n| --- | --- | --- |\n{rows}"
        )
    if has_plugins:
        sections.append("That command runs the authors' own Python code in `plugins/`, so read it first.\n")
    if earlier := sorted(made_by - {__version__}):
        sections.append(
            f"The results were made by studyrunner {' and '.join(earlier)}, and the bundle holds {__version__}. That "
            "gives the same numbers, except where a fault has since been corrected. The report's warnings name those.\n"
        )
    return sections
