"""Pages of the site that are made from other files: the README, the examples and docstrings."""

import ast
import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jaxsas

ROOT = Path(__file__).parents[2]
# A public name goes on the first page that lists its module.
REFERENCE = {
    "Problems": ("problems",),
    "Algorithms": ("algorithms",),
    "Results": ("results", "indicators"),
    "Studies": ("study",),
    "Running": ("",),
}
BASES = ("Algorithm", "DirectedAlgorithm", "Setup", "Proposer", "Context", "Feedback")
MEMBERS = {
    "Problem": ["from_pymoo", "from_pytree", "with_data", "evaluate", "decode", "pareto_front"],
    "Refinement": False,
}
TOPICS = {
    "selection": "Sorting and selection",
    "discrete": "Variation of choices and permutations",
    "by_kind": "Variation by kind of variable",
}


def _entry(item: Any, **options: Any) -> str:
    return f"\n::: {item.__module__}.{item.__name__}\n    options: {json.dumps(options)}\n"


def _reference_pages() -> dict[str, str]:
    pages = {title: f"# {title}\n" for title in REFERENCE}
    for name in sorted(set(jaxsas.__all__) - set(jaxsas.operators.__all__), key=str.lower):
        if callable(item := getattr(jaxsas, name)):
            module = item.__module__.removeprefix("jaxsas.")
            title = next(title for title, own in REFERENCE.items() if module.startswith(own))
            # The methods of a variable or of a particular algorithm are for the runner.
            kinds = ("problems.variables", "algorithms")
            plain = module.startswith(kinds) and item.__name__ not in BASES
            members = False if plain else MEMBERS.get(name)
            pages[title] += _entry(item, members=members, inherited_members=title == "Studies")
    pages["Proposers"] = f"# Proposers\n\n{jaxsas.proposers.__doc__}\n" + "".join(
        _entry(getattr(jaxsas.proposers, name), members=None if name in BASES else False)
        for name in jaxsas.proposers.__all__
    )
    pages["Operators"] = _operators_page()
    return {f"reference/{title.lower()}.md": text for title, text in pages.items()}


def _operators_page() -> str:
    topics: dict[str, str] = {}
    for name in sorted(jaxsas.operators.__all__, key=str.lower):
        item = getattr(jaxsas.operators, name)
        module = item.__module__.removeprefix("jaxsas.operators.")
        topic = "primitives" if module.startswith("jaxsas.") else module
        title = TOPICS.get(topic, topic.replace("_", " ").capitalize())
        topics[title] = topics.get(title, "") + _entry(item, heading_level=3)
    sections = "".join(f"\n## {title}\n{topics[title]}" for title in sorted(topics))
    return f"# Operators\n\n{jaxsas.operators.__doc__}\n{sections}"


def _examples_page() -> str:
    page = "# Examples\n\nEach is a file in `examples/`, and the tests run them all.\n"
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text()
        tree = ast.parse(source)
        code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
        page += f"\n## `{path.name}` {{#{path.stem}}}\n\n{ast.get_docstring(tree)}\n"
        page += f"\n```python\n{code}\n```\n"
    return page


def on_files(files: Files, config: Any) -> Files:
    home = (ROOT / "README.md").read_text().replace("](docs/", "](")
    pages = {"index.md": home, "examples.md": _examples_page(), **_reference_pages()}
    for uri, text in pages.items():
        files.append(File.generated(config, uri, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links that work in the repository lead to the site's copies."""
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?examples/?\)", "](examples.md)", markdown)
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\[([^][]+)\]\(\.\./[^)]+\)", r"\1", markdown)  # the site has no source files
