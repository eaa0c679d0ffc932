"""A Markdown extension that sets the manual's equations as MathML, when the site is built.

Browsers draw MathML by themselves, so the site needs no script and no network. Arithmatex finds the
LaTeX between ``$`` or ``$$``. It leaves alone both code and prices, such as "$5 to $10".
"""

import html
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element
from markdown import Markdown
from markdown.treeprocessors import Treeprocessor
from pymdownx.arithmatex import ArithmatexExtension

_AFTER_INLINE = 15  # Markdown reads inline markup at the priority 20, and then the lower ones.


class _Converter(Treeprocessor):
    def run(self, root: Element) -> None:
        for element in root.findall(".//*[@class='arithmatex']"):
            latex = html.unescape(element.text or "")
            if (element.tail or "")[:1].isdigit():  # two prices, as in "$5-$10"
                element.text = f"${latex}$"
                continue
            math = convert_to_element(latex, display="block" if element.tag == "div" else "inline")
            if "\\" in "".join(math.itertext()):  # the converter would print it as it stands
                raise ValueError(f"unknown LaTeX command in ${latex}$; check its spelling")
            element.text = None
            element.append(math)


class _MathML(ArithmatexExtension):
    def extendMarkdown(self, md: Markdown) -> None:
        super().extendMarkdown(md)
        md.treeprocessors.register(_Converter(md), "mathml", _AFTER_INLINE)


def makeExtension() -> _MathML:
    """The extension, which Markdown asks for by this name. It takes only what GitHub sets too."""
    syntax = {"inline_syntax": ["dollar"], "block_syntax": ["dollar"]}
    return _MathML(generic=True, tex_inline_wrap=["", ""], tex_block_wrap=["", ""], **syntax)
