"""The software that a bundle needs: studyrunner itself as a wheel, and the versions of everything else."""

import base64
import hashlib
import importlib.metadata
import importlib.util
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

_PACKAGES = ("studyrunner", "studyrunner_conf", "studyrunner_plugins")
#: Those that reading data or fitting can need. Each is pinned if it is installed.
_EXTRAS = ("", "graphs", "learners", "parquet")
_TAG = "py3-none-any"


def wheel() -> tuple[str, bytes]:
    """The name and contents of a wheel of the studyrunner that is running, so that a bundle needs no other source."""
    distribution = importlib.metadata.distribution("studyrunner")
    name = f"studyrunner-{distribution.version}"
    files = {path: content for package in _PACKAGES for path, content in _files_of(package).items()}
    about = {
        "METADATA": distribution.read_text("METADATA") or distribution.read_text("PKG-INFO"),
        "entry_points.txt": distribution.read_text("entry_points.txt"),
        "WHEEL": f"Wheel-Version: 1.0\nGenerator: studyrunner\nRoot-Is-Purelib: true\nTag: {_TAG}\n",
    }
    files |= {f"{name}.dist-info/{path}": (text or "").encode() for path, text in about.items()}
    record = f"{name}.dist-info/RECORD"
    lines = [f"{path},sha256={_digest(content)},{len(content)}" for path, content in files.items()]
    files[record] = "\n".join([*lines, f"{record},,\n"]).encode()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:  # not compressed, since the bundle does that better
        for path, content in files.items():
            archive.writestr(path, content)
    return f"{name}-{_TAG}.whl", packed.getvalue()


def _files_of(package: str) -> dict[str, bytes]:
    spec = importlib.util.find_spec(package)
    assert spec is not None and spec.submodule_search_locations
    home = Path(next(iter(spec.submodule_search_locations)))
    parts = (path.relative_to(home) for path in sorted(home.rglob("*")) if path.is_file())
    kept = (path for path in parts if not any(part.startswith((".", "__pycache__")) for part in path.parts))
    return {f"{package}/{path.as_posix()}": (home / path).read_bytes() for path in kept}


def _digest(content: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(content).digest()).decode().rstrip("=")


def pinned(recorded: Mapping[str, str]) -> list[str]:
    """A line for all that studyrunner and the `recorded` packages need, at the versions that work together here.

    A recorded package that is not installed here keeps its recorded version.
    """
    versions = {canonicalize_name(name): version for name, version in recorded.items()}
    waiting, seen = [canonicalize_name("studyrunner"), *versions], set()
    while waiting:
        if (name := waiting.pop()) in seen:
            continue
        seen.add(name)
        try:
            distribution = importlib.metadata.distribution(name)
        except importlib.metadata.PackageNotFoundError:
            continue
        versions[name] = distribution.version
        extras = _EXTRAS if name == "studyrunner" else ("",)
        for needed in map(Requirement, distribution.requires or ()):
            if needed.marker is None or any(needed.marker.evaluate({"extra": extra}) for extra in extras):
                waiting.append(canonicalize_name(needed.name))
    return [f"{name}=={version}" for name, version in sorted(versions.items()) if name != "studyrunner"]
