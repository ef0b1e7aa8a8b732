"""Docstrings are written for help() and doctest. This turns them into Markdown for the site."""

import re
from typing import Any

import griffe

EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
SECTION = re.compile(r"^(Args|Attributes|Settings|Returns|Raises):\n((?: {4}.*\n?)+)", re.MULTILINE)


def _as_list(section: re.Match[str]) -> str:
    entries = re.sub(r"\n {5,}", " ", section[2])
    entries = re.sub(r"(?m)^ {4}([\w, *]+): ", r"- `\1`: ", entries)
    return f"**{section[1]}**\n\n" + re.sub(r"(?m)^ {4}", "", entries)


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.is_attribute and "property" not in obj.labels:
            obj.docstring = None  # inspection finds that of its value's type
        if obj.docstring:
            text = SECTION.sub(_as_list, obj.docstring.value)
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)
