"""MkDocs hooks that bring in the README as the home page, and linked files outside docs/.

The pages link as they lie in the repository, so that they can also be read there.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
LINK = re.compile(r'(?:(?<=\]\()|(?<=src="))(?!\w+:|#)[^)#"\s]+')
OUTSIDE = "repository/"


def on_files(files, config):
    waiting = ["README.md", *(_in_repository(page.src_uri) for page in files.documentation_pages())]
    for path in waiting:  # grows, since a linked page has links of its own
        if not (ROOT / path).is_file():
            continue  # MkDocs reports the link
        if _in_site(path) not in files.src_uris:
            files.append(
                File.generated(
                    config,
                    _in_site(path),
                    abs_src_path=str(ROOT / path),
                    inclusion=InclusionLevel.NOT_IN_NAV,
                )
            )
        if path.endswith(".md"):
            links = LINK.findall((ROOT / path).read_text("utf-8"))
            waiting += sorted({_target(link, path) for link in links} - set(waiting))
    return files


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri

    def moved(link):
        target = _in_site(_target(link[0], _in_repository(here)))
        return posixpath.relpath(target, posixpath.dirname(here) or ".")

    return LINK.sub(moved, markdown)


def _target(link, page):
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def _in_site(path):
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else OUTSIDE + path


def _in_repository(uri):
    if uri == "index.md":
        return "README.md"
    return uri.removeprefix(OUTSIDE) if uri.startswith(OUTSIDE) else f"docs/{uri}"
