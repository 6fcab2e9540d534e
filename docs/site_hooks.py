"""What MkDocs adds to the plain pages: formulas as MathML, and each name's whole docstring."""

import html
import re

from latex2mathml.converter import convert

_NAME = re.compile(r"^\| `(jaxqec\.[\w.]+)` \|", re.MULTILINE)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference/python.md":
        return markdown
    import jaxqec

    sections = []
    for section in re.split(r"^(?=## )", markdown, flags=re.MULTILINE):
        for name in _NAME.findall(section):
            thing = jaxqec
            for part in name.split(".")[1:]:
                thing = getattr(thing, part)
            if callable(thing):
                path = f"{thing.__module__}.{thing.__qualname__}"
                section = section.replace(f"| `{name}` |", f"| [`{name}`][{path}] |")
                section += f"\n::: {path}\n    options:\n      heading: {name}\n"
        sections.append(section + "\n")
    return "".join(sections)


def on_page_content(content, **_):
    """Browsers draw MathML themselves, so the site needs no script and no network."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(mathml, content)
