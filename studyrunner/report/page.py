"""report.html, and the files beside it."""

import base64
import hashlib
import os
from importlib import resources
from pathlib import Path

import jinja2
import xarray as xr

from studyrunner.errors import require
from studyrunner.report.choice.titles import UNTITLED, title_of
from studyrunner.report.contents import Contents, contents
from studyrunner.report.figures.file_names import EXPORTS
from studyrunner.report.figures.rendering import Drawn, render_all
from studyrunner.report.local_paths import without_local_paths
from studyrunner.report.navigation import with_contents
from studyrunner.report.prose.cautions import doubt_in
from studyrunner.report.prose.references import bibtex, in_full
from studyrunner.report.tables.markup import as_latex, as_markdown, markdown_text
from studyrunner.report.word import write_sections
from studyrunner.results.files.storage import check_results, write_lines
from studyrunner.results.files.whole_files import atomic
from studyrunner.results.stored.estimates import require_units


def write_report(results: xr.Dataset, path: str | os.PathLike[str] = "report.html") -> Path:
    """Write the report of a run, a sweep or a simulation, and return the page's path. The page needs no other file.

    A path that does not end in .html is a folder. It gets report.html, each figure as PNG and PDF, the main table as
    LaTeX and Markdown, the methods and the references. A path that ends in .docx gets the methods section alone, as a
    Word document.

    Args:
        results: The results of a run, a sweep or a simulation.
        path: The page, or a folder.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> import studyrunner
        >>> results = studyrunner.load("demo")
        >>> studyrunner.write_report(results, "demo.html").name
        'demo.html'
    """
    check_results(results)
    require_units(results)
    path = Path(path).expanduser()
    if path.suffix.lower() == ".docx" and not path.is_dir():
        require(methods := contents(without_local_paths(results)).methods, "These results have no methods section.")
        assert methods is not None
        write_sections({"Methods": methods.paragraphs, "References": map(in_full, methods.references)}, path)
        return path
    alone = path.suffix.lower() in (".html", ".htm") and not path.is_dir()
    require(
        alone or path.is_dir() or not (path.suffix[1:].isalpha() or path.exists()),
        f"The report is an HTML page, so {path.name} must end in .html, or be a folder. A browser can print it to PDF.",
    )
    results = without_local_paths(results)
    page = contents(results)
    exports = _exports(page)
    drawn = render_all(page.figures, pdf=not alone)
    if not alone:
        for name, figure in drawn.items():
            for ending, content in figure.files.items():
                with atomic(path / "figures" / f"{name}.{ending}") as (temporary,):
                    temporary.write_bytes(content)
        for name, text in exports.items():
            write_lines(path / name, [text])
        path /= "report.html"
    title = results.attrs.get("title", UNTITLED)
    write_lines(path, [_page(title_of(results) if title == UNTITLED else title, page, drawn, exports)])
    return path


def _exports(page: Contents) -> dict[str, str]:
    """By file name."""
    paragraphs, works = page.methods or ([], [])
    texts = [
        "\n\n".join(as_latex(table, caption) for caption, table in page.main_tables.items()),
        "\n\n".join(as_markdown(table, caption) for caption, table in page.main_tables.items()),
        "\n\n".join(map(markdown_text, [*paragraphs, *map(in_full, works)])),
        bibtex(works),
    ]
    return {name: text for name, text in zip(EXPORTS, texts, strict=True) if text}


def _page(title: str, page: Contents, drawn: dict[str, Drawn], exports: dict[str, str]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("studyrunner.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["in_full"] = in_full
    environment.filters["doubt_in"] = doubt_in
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    # The page's policy lets this one script run, and no other.
    parts = ["copy.js", *["explorer.js"] * bool(page.values.get("explorer"))]
    folder = resources.files("studyrunner.report").joinpath("templates")
    script = "".join(folder.joinpath(part).read_text(encoding="utf-8") for part in parts)
    allowed = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    images = {
        name: {"png": base64.b64encode(figure.files["png"]).decode(), "description": figure.description}
        for name, figure in drawn.items()
    }
    shared = {"title": title, "images": images, "exports": exports, "methods": page.methods}
    template = environment.get_template(page.template)
    return with_contents(template.render(script=script, script_hash=allowed, **shared, **page.values))
