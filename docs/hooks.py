"""MkDocs hooks that bring in the files outside docs/, so that one text serves clone and site."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files, config):
    for name, page in PAGES.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / name)))
    for path in [ROOT / "CITATION.cff", *(ROOT / "examples").glob("*.py")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Turn links that are right in a clone into links that are right on the site."""
    if page.file.src_uri in PAGES.values():
        markdown = markdown.replace("](docs/", "](")
    for name, target in PAGES.items():
        markdown = markdown.replace(f"../{name}", target).replace(f"]({name}", f"]({target}")
    return markdown.replace("../examples/", "examples/")
