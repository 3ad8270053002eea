"""Make a site of the manual, whose Markdown is written to be read in the repository.

MkDocs sees only docs/. These hooks add the README as the front page, a gallery of examples/, an API
reference, and a page for each source file that the manual links to. They then point the links at
those pages. Nothing here imports ampx or runs an example.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
# The public modules, beside ampx itself.
MODULES = sorted(f"ampx.{path.stem}" for path in ROOT.glob("ampx/[a-z]*") if path.stem != "py")
# What an API page opens with.
FIRST = "solve", "Result", "Status", "posterior", "Posterior", "Prior", "fit_prior"

# The target of a relative link. Code is matched first, so that what looks like a link in it stays.
LINK = re.compile(r"(?P<code>(`+).*?\2)|(?<=\]\()(?![a-z]+:)(?P<target>[^)#\s]+)", re.DOTALL)
OPTIONAL = re.compile(r" \[(.+?)\]")  # in a usage line


def on_config(config: MkDocsConfig) -> None:
    """List the pages in the order of the README's table, and then any that it leaves out."""
    rows = re.findall(r"^\| \[(.+?)\]\(docs/([\w-]+\.md)\)", _read("README.md"), re.MULTILINE)
    others = {page.name for page in ROOT.glob("docs/*.md")} - {name for _, name in rows}
    config.nav = [
        {"Overview": "index.md"},
        {"Gallery": "gallery.md"},
        {"Manual": [*({title: name} for title, name in rows), *sorted(others)]},
        {"API reference": [{module: f"api/{module}.md"} for module in ("ampx", *MODULES)]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    def add(uri: str, text: str) -> None:
        if (old := files.get_file_from_path(uri)) is not None:
            files.remove(old)
        unlisted = InclusionLevel.NOT_IN_NAV if "source/" in uri else InclusionLevel.INCLUDED
        files.append(File.generated(config, uri, content=text, inclusion=unlisted))

    # Each page's text, and the folder of the repository from which its links start.
    pages = {file.src_uri: (file.content_string, "docs") for file in files.documentation_pages()}
    pages |= {"index.md": (_read("README.md"), ""), "gallery.md": (_gallery(), "")}
    pages |= {f"api/{module}.md": (_reference(module), "") for module in ("ampx", *MODULES)}
    waiting = list(pages)
    while waiting:
        uri = waiting.pop()
        text, linked = _relink(*pages[uri], uri)
        add(uri, text)
        for path in linked:
            if (source := _place(path)).startswith("source/") and source not in pages:
                pages[source] = _source(path), ""
                waiting.append(source)


def _read(path: str) -> str:
    return (ROOT / path).read_text(encoding="utf-8")


def _place(path: str) -> str:
    """Where a file or a folder of the repository is in the site."""
    if path.startswith("docs/") and not path.endswith(".py"):
        return path.removeprefix("docs/")
    # Servers often hide a folder whose name starts with a dot.
    source = f"source/{path.lstrip('.')}.md"
    return {"README.md": "index.md", "examples": "gallery.md"}.get(path, source)


def _relink(text: str, folder: str, uri: str) -> tuple[str, list[str]]:
    """The text with links that work from `uri`, and the paths in the repository that they name."""
    linked = []

    def moved(match: re.Match[str]) -> str:
        if match["code"]:
            return match[0]
        path = posixpath.normpath(posixpath.join(folder, match["target"]))
        if path.startswith("..") or not (ROOT / path).exists():
            return match[0]  # MkDocs reports it.
        linked.append(path)
        return posixpath.relpath(_place(path), posixpath.dirname(uri) or ".")

    return LINK.sub(moved, text), linked


def _picture(script: Path) -> str:
    """The Markdown for what examples/a_b.py draws, if that is kept as docs/images/a-b.png."""
    name = "-".join(script.relative_to(ROOT).with_suffix("").parts[1:]).replace("_", "-")
    path = f"docs/images/{name}.png"
    return f"![What {script.name} draws]({path})" if (ROOT / path).exists() else ""


def _source(path: str) -> str:
    """A page that shows a file, or lists a folder."""
    found = ROOT / path
    if found.is_dir():
        names = sorted(entry.name for entry in found.iterdir() if entry.suffix in (".py", ".md"))
        return f"# `{path}/`\n\n" + "".join(f"- [`{name}`]({path}/{name})\n" for name in names)
    picture = _picture(found) if path.startswith("examples/") else ""
    language = "python" if found.suffix == ".py" else "text"
    hidden = "---\nsearch:\n  exclude: true\n---\n"
    return f"{hidden}# `{path}`\n\n{picture}\n\n`````{language}\n{_read(path)}\n`````\n"


def _gallery() -> str:
    """Each example's docstring and picture, with those that have a picture first."""
    parts = ["# Gallery", "Each example is one script. Run it from the root of a clone, after"]
    parts += ['```sh\npip install ".[cli,dask,demo,jax,sklearn]"\n```']
    for script in sorted(ROOT.glob("examples/*.py"), key=lambda s: (not _picture(s), s)):
        path = script.relative_to(ROOT).as_posix()
        paragraphs = (ast.get_docstring(ast.parse(_read(path))) or "").split("\n\n")
        title = re.split(r"[,:] ", paragraphs[0])[0]  # the first clause
        paragraphs = paragraphs[title == paragraphs[0] :]
        usages = [text for text in paragraphs if "python examples/" in text]
        commands = "\n".join(usages) or f"python {path}"
        # The optional arguments of a usage line would not run if they were pasted.
        options = " ".join(f"`{option}`" for option in OPTIONAL.findall(commands))
        parts += [f"## {title.removesuffix('.')}", *(p for p in paragraphs if p not in usages)]
        parts += [_picture(script), f"```sh\n{OPTIONAL.sub('', commands)}\n```"]
        parts += [f"Optional arguments: {options}. " * bool(options) + f"[Source]({path})"]
    parts += ["## The paper's experiments"]
    parts += ["[These scripts](examples/paper) have [a page of their own](docs/paper.md)."]
    return "\n\n".join(parts)


def _reference(module: str) -> str:
    """The page on which mkdocstrings describes the names in a module's `__all__`."""
    file = module.replace(".", "/")
    tree = ast.parse(_read(f"{file}/__init__.py" if (ROOT / file).is_dir() else f"{file}.py"))
    (public,) = (
        ast.literal_eval(node.value)
        for node in tree.body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    order = {name: place for place, name in enumerate(FIRST)}
    public = sorted(public, key=lambda name: (order.get(name, len(FIRST)), name[0].isupper(), name))
    names = [f"{module}.{name}" for name in public]
    entries = [f"::: {name}" for name in names if name not in MODULES]
    return "\n\n".join([f"# `{module}`", ast.get_docstring(tree) or "", *entries])
