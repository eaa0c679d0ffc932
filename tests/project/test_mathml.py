"""The manual's LaTeX becomes MathML, and its other dollar signs stay as they are."""

import re

import markdown
import pytest


def render(text):
    return markdown.markdown(text, extensions=["tables", "pymdownx.superfences", "mathml"])


def test_equations_become_mathml():
    page = render("If $a_i < b_i$, then\n\n$$\n\\frac{a}{b} < 1\n$$")
    assert re.findall(r'<math display="(\w+)"', page) == ["inline", "block"]
    assert (page.count("<msub>"), page.count("<mfrac>"), page.count("&#x0003C;")) == (2, 1, 2)


@pytest.mark.parametrize(
    "text",
    ["`$a$`", "```sh\necho $A$B\n```", "| cost |\n|---|\n| $5 to $10, or $5-$10, in $ or US$ |"],
)
def test_other_dollar_signs_stay(text):
    page = render(text)
    assert "<math" not in page
    assert page.count("$") == text.count("$")


def test_a_misspelt_command_is_refused():
    with pytest.raises(ValueError, match="unknown LaTeX command"):
        render(r"$\alhpa$")
