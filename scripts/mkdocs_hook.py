"""For MkDocs: makes the README the front page, and typesets formulas as MathML, so that the site needs no network."""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

README = Path(__file__).resolve().parent.parent / "README.md"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
log = logging.getLogger("mkdocs.hooks")  # its warnings fail a strict build


def on_files(files, config):
    front_page = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=front_page))
    files.append(File.generated(config, "pygments.css", content=HtmlFormatter().get_style_defs(".highlight")))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../README.md", "](index.md")


def on_page_content(content, page, **_):
    def typeset(match):
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:  # the converter passes on what it does not know
            log.warning(f"{page.file.src_uri}: a command in the formula '{latex}' cannot be typeset.")
        return mathml

    return FORMULA.sub(typeset, content)
