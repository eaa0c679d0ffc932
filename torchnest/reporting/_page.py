"""Fill in the page's templates, which are in ``templates/``. Jinja escapes a user's text."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import jinja2

from torchnest import plots
from torchnest._runtime.display import as_html, number
from torchnest._runtime.optional import optional
from torchnest.information._table import enbs_cells, information_cells, notes
from torchnest.reporting._tables import estimate_rows, gradient_rows, point_tables, round_rows
from torchnest.validation import validation_cells

_FIGURE_INCHES = (6.4, 3.4)


def render(template: str, **values: Any) -> str:
    """Return the page. A template can use the ``values``, the plots and the functions below."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchnest.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    functions = [as_html, svg, estimate_rows, gradient_rows, point_tables, round_rows]
    functions += [validation_cells, information_cells, enbs_cells, notes]
    environment.globals |= {function.__name__: function for function in functions}
    environment.filters["written"] = format  # as in {{ share | written(".1%") }}
    environment.filters["number"] = number
    return environment.get_template(template).render(values, plots=plots)


def svg(plot: Callable[..., Any], *args: Any, **kwargs: Any) -> str:
    """Draw a plot, and return it in Base64. The page shows it as an image, where nothing runs."""
    figure = optional("matplotlib.figure", "plot").Figure(_FIGURE_INCHES, layout="constrained")
    plot(*args, **kwargs, ax=figure.subplots())
    image = io.BytesIO()
    # The browser sets the text, and has letters that matplotlib's font lacks.
    style = {"svg.fonttype": "none", "svg.hashsalt": "torchnest", "svg.image_inline": True}
    with optional("matplotlib", "plot").rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return base64.b64encode(image.getvalue()).decode()
