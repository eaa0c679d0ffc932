"""The report says it all, needs no other file, and keeps users' names as text."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from toys import Linear

import torchnest as tn
from torchnest.result import Derivative, EstimateWithGradient

NAME = '<script>alert("$x$")</script> & 損失'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip():
            self.texts.append(data)

    def figures(self):
        """The text of each image."""
        images = [link.removeprefix("data:image/svg+xml;base64,") for link in self.links]
        drawn = [ElementTree.fromstring(base64.b64decode(each, validate=True)) for each in images]
        return [" ".join(each.itertext()) for each in drawn]


def test_a_page_with_everything(data, tmp_path):
    x, y = pd.DataFrame(data[0].numpy(), columns=[NAME, "b", "c"]), data[1]
    estimator = tn.NestedEstimator({NAME: tn.CVaR(0.99)}, seed=7).fit(x, {NAME: y, "fee": y[:, 0]})
    with pytest.warns(tn.DataWarning):
        result = estimator.estimate()
        validation = {NAME: estimator.validate(x[:30], y[:30] + 9)}
    path = tmp_path / "page.html"
    tn.report(
        path,
        estimator,
        result,
        validation=validation,
        title=NAME,
        settings={NAME: NAME},
        unit="<i>$",
    )

    page = Page(path)
    assert not page.tags & {"script", "link", "i"}
    # Two titles, the head, its part, the input thrice, the validation, and a setting's two halves.
    assert page.texts.count(NAME) == 10
    assert repr(result).split("\n")[1].split("  ")[-1].strip() in page.texts
    text = " ".join(page.texts)
    for said in (result.diagnostics.warnings[0], "understates", tn.__version__, "seed 7"):
        assert said in text
    assert len(drawn := page.figures()) == 3
    assert NAME in drawn[0]
    assert "loss (<i>$)" in drawn[0]


def test_a_run_without_a_fit_gives_its_settings(tmp_path):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard")
    result = estimator.run(Linear(), 400, inner=4)
    tn.report(tmp_path / "run.html", estimator, result)
    text = " ".join(Page(tmp_path / "run.html").texts)
    assert "simulator Linear budget 400 inner 4" in text
    assert f"seed {result.seed}" in text
    estimator.run(Linear(), 400, inner=4)
    with pytest.raises(ValueError, match="latest fit"):
        tn.report(tmp_path / "run.html", estimator, result)
    with pytest.raises(ValueError, match="pass them as x"):
        estimator = tn.NestedEstimator({"mean": tn.Mean()}).fit(range(9), range(9))
        tn.report(tmp_path / "run.html", estimator, estimator.estimate(range(5)))
    with pytest.raises(TypeError, match="takes a path"):
        tn.report(estimator, tmp_path / "run.html")


def test_amounts_in_millions_and_the_effect_of_a_bias(tmp_path):
    x = np.column_stack([np.linspace(0, 1, 1000), np.arange(1000) % 7])
    heads = {"var": tn.VaR(0.9), "ruin": tn.Exceedance(4e6), "square": tn.Quadratic()}
    estimator = tn.NestedEstimator(heads, method=tn.Regression(order=1), seed=0)
    y = np.repeat(5e6 * x[:, :1], 5, 1)
    estimator.fit(x, y, counts=np.where(np.arange(1000) < 300, 5, 4))
    result = estimator.estimate()
    points = np.column_stack([np.linspace(0.1, 0.9, 12), [99] + [3] * 11])
    checked = estimator.validate(points, 5e6 * points[:, 0] + 250_000 + 100 * (points[:, 1] > 3))
    path = tmp_path / "page.html"
    tn.report(path, estimator, result, validation=checked, unit="EUR", names=["rate", "day"])

    page = Page(path)
    text = " ".join(" ".join(page.texts).split())
    var, ruin = result["var"], result["ruin"]
    assert re.search(rf"var {var.value:,.0f} {var.stderr:,.0f} \[.*?\] EUR ruin .*?\] square", text)
    assert "EUR²" in page.texts
    assert "on average 4.3" in text
    assert "beyond the fitted range of input 'day'" in text
    assert "point fitted precise error rate day 1 500,000 750,100 -250,100 0.1000 99.00" in text
    # A shift of all losses moves a quantile by as much, and 5% more of them reach the threshold.
    assert f"var would be {var.value - checked.bias:,.0f} EUR" in text
    assert f"({-checked.bias / var.stderr:.2g} standard errors higher)" in text
    assert f"ruin would be {ruin.value + 0.05:.3f}" in text
    for figure in page.figures():
        assert "(EUR)" in figure
        assert ",000" in figure
        assert not re.search(r"\de[+−-]?\d", figure)
    for names in (["rate"], ["a", "a"], "ab"):
        with pytest.raises(ValueError, match="2 different names"):
            tn.report(path, estimator, result, names=names)


def test_sensitivities_to_numbers_and_tensors(tmp_path):
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="standard").fit(range(9), range(9))
    slopes = -torch.arange(14.0).view(2, 7)
    gradient = {
        "vol": Derivative(7300.0, 20.0, (7260.0, 7340.0), "differences"),
        "w": Derivative(slopes, torch.ones(2, 7), (slopes - 2, slopes + 2), "autograd"),
    }
    estimates = {"mean": EstimateWithGradient(4.0, 1.0, (2.0, 6.0), gradient=gradient)}
    result = replace(estimator.estimate(), estimates=estimates, spent=36, for_gradients=27)
    tn.report(tmp_path / "page.html", estimator, result)
    text = " ".join(Page(tmp_path / "page.html").texts)
    assert "on average 1 other samples, for the sensitivities 27" in text
    assert "vol 7,300 20 [7,260, 7,340] differences w[0, 2] -2.0 1.0" in text
    assert "w[1, 6] -13.0 1.0 [-15.0, -11.0] autograd w: 2 smaller entries" in text


def test_a_saved_run_is_reported_with_its_own_result(tmp_path):
    estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method=tn.Auto(trials=1), seed=0)
    result = estimator.run(Linear(), 400)
    estimator.save(tmp_path / "run.pt")
    tn.report(tmp_path / "run.html", tn.NestedEstimator.load(tmp_path / "run.pt"))
    texts = Page(tmp_path / "run.html").texts
    reported, later = (
        re.search(r"\[.*\]", repr(each))[0] for each in (result, estimator.estimate())
    )
    assert reported in texts
    assert later not in texts
