"""Tables and paragraphs as Word documents, through python-docx."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from studyrunner.errors import StudyError
from studyrunner.report.tables.markup import TextTable
from studyrunner.results.files.whole_files import atomic


def _new_document() -> Any:
    try:
        import docx
    except ImportError as error:
        raise StudyError("Writing a Word file needs python-docx. Run: pip install python-docx") from error
    return docx.Document()


def _save(document: Any, path: Path) -> None:
    with atomic(path) as (temporary,):
        document.save(str(temporary))


def write_table(table: TextTable, caption: str, path: Path) -> None:
    document = _new_document()
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    document.add_paragraph(caption, "Caption")
    grid = document.add_table(0, len(table.header), "Table Grid")
    for number, texts in enumerate([table.header, *table.rows]):
        for column, (cell, text) in enumerate(zip(grid.add_row().cells, texts, strict=True)):
            (paragraph,) = cell.paragraphs
            paragraph.add_run(text).bold = number == 0
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if column < table.text_columns else WD_ALIGN_PARAGRAPH.RIGHT
    for note in table.notes:
        document.add_paragraph(note)
    _save(document, path)


def write_sections(sections: dict[str, Iterable[str]], path: Path) -> None:
    """Paragraphs, by their heading."""
    document = _new_document()
    for heading, paragraphs in sections.items():
        document.add_heading(heading)
        for paragraph in paragraphs:
            document.add_paragraph(paragraph)
    _save(document, path)
