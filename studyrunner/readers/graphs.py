"""Files of graphs, which networkx reads."""

import re
from pathlib import Path
from typing import Any

from studyrunner.errors import StudyError, require
from studyrunner.readers.compression import check_size, read_bytes
from studyrunner.readers.encodings import decode

GRAPHS = {".graphml": "GraphML", ".gml": "GML", ".gexf": "GEXF", ".net": "Pajek", ".paj": "Pajek", ".pajek": "Pajek"}


def is_graph(given: Any) -> bool:
    """Whether it is one of networkx, which need not be imported to tell."""
    return hasattr(given, "is_directed") and hasattr(given, "edges")


def read_graph(path: Path, encoding: str | None) -> Any:
    """A graph of networkx, for a file with one of the endings of GRAPHS."""
    kind = GRAPHS[path.suffix.lower()]
    try:
        import networkx
    except ImportError as error:
        raise StudyError(f"Reading {kind} files needs the 'graphs' extra. Run: pip install networkx") from error
    check_size(path.stat().st_size, path)
    try:
        if kind == "Pajek":
            return _read_pajek(decode(read_bytes(path), encoding, [])[0], networkx)
        if kind == "GML":
            return networkx.read_gml(path, label=None)  # whose nodes then keep any label as an attribute
        return networkx.read_graphml(path) if kind == "GraphML" else networkx.read_gexf(path)
    except (StudyError, MemoryError):
        raise
    except Exception as error:  # networkx passes on whatever its parsers raise
        raise StudyError(
            f"{path.name} cannot be read as {kind} ({type(error).__name__}: {error}). "
            "Check that it is complete and that its ending matches its format."
        ) from error


def _read_pajek(text: str, networkx: Any) -> Any:
    """networkx takes a line for every vertex and one section of links for granted, and misreads any other file."""
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("%")]
    starts = [number for number, line in enumerate(lines) if line.startswith("*")]
    sections = [lines[start:stop] for start, stop in zip(starts, [*starts[1:], len(lines)], strict=True)]
    vertices = [section for section in sections if re.match(r"\*vertices\s+\d", section[0], re.IGNORECASE)]
    require(len(vertices) == 1, "A Pajek file must hold one network, under a single line *Vertices.")
    (heading, *listed), graphs = vertices[0], []
    size = int(heading.split()[1])
    described = {line.split()[0]: line for line in listed if len(line.split()) > 1}
    every_vertex = [described.get(str(number), f"{number} {number}") for number in range(1, size + 1)]
    for heading, *body in sections:
        kind = heading.split()[0].lower()
        if kind in ("*arcslist", "*edgeslist"):
            kind, rows = kind.removesuffix("list"), map(str.split, body)
            body = [f"{first} {other}" for first, *others in rows for other in others]
        if kind in ("*arcs", "*edges", "*matrix") and body:
            graphs.append(networkx.parse_pajek([f"*vertices {size}", *every_vertex, kind, *body]))
    require(graphs, "The Pajek file lists no arcs or edges.")
    is_directed = any(graph.is_directed() for graph in graphs)
    whole = networkx.MultiDiGraph() if is_directed else networkx.MultiGraph()
    for graph in graphs:
        whole.add_nodes_from(graph)
        whole.add_edges_from((graph.to_directed() if is_directed else graph).edges(data=True))
    require(len(whole) >= size, "Some vertices of the Pajek file share a label. Label each with its unit's id.")
    return whole
