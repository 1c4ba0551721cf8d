"""A page's list of contents, made from its own headings so that the two cannot disagree."""

import re

_HEADING = re.compile(r'<h2(?: id="(\w+)")?>(.*?)</h2>')
_FEWEST_SECTIONS = 5


def with_contents(page: str) -> str:
    """The HTML page with its empty `nav` filled in, or removed if the page is short. A user's text has no tags."""
    links: list[str] = []

    def anchored(heading: re.Match[str]) -> str:
        name, words = heading[1] or f"section-{len(links) + 1}", heading[2]
        links.append(f'<a href="#{name}">{words}</a>')
        return heading[0] if heading[1] else f'<a id="{name}"></a>{heading[0]}'

    page = _HEADING.sub(anchored, page)
    contents = f'<nav class="screen" aria-label="Contents">{" ".join(links)}</nav>'
    return page.replace("<nav></nav>", contents * (len(links) >= _FEWEST_SECTIONS), 1)
