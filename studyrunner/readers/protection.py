"""Files that are whole, but that a password keeps from being read."""

import zipfile
from contextlib import suppress
from pathlib import Path

_OFFICE_CONTAINER = b"\xd0\xcf\x11\xe0"


def has_password(path: Path) -> bool:
    """For a file that its reader has already refused."""
    if zipfile.is_zipfile(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if any(entry.flag_bits & 1 for entry in archive.infolist()):
                return True
            manifest = "META-INF/manifest.xml"  # OpenDocument's
            return manifest in archive.namelist() and b"encryption-data" in archive.read(manifest)
    with path.open("rb") as file:
        head = file.read(64)
    if head.startswith(_OFFICE_CONTAINER):
        return "EncryptedPackage".encode("utf-16-le") in path.read_bytes()
    return b"ENCRYPTED" in head or head.startswith(b"PARE")  # SPSS's mark, and Parquet's
