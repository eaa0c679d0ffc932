"""The report says it all, needs no other file, and keeps users' names as text."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
from toys import Linear

import torchnest as tn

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


def test_a_page_with_everything(data, tmp_path):
    x, y = pd.DataFrame(data[0].numpy(), columns=[NAME, "b", "c"]), data[1]
    estimator = tn.NestedEstimator({NAME: tn.CVaR(0.99)}, seed=7).fit(x, {NAME: y, "fee": y[:, 0]})
    with pytest.warns(tn.DataWarning):
        result = estimator.estimate()
        validation = {NAME: estimator.validate(x[:30], y[:30] + 9)}
    path = tmp_path / "page.html"
    tn.report(path, estimator, result, validation=validation, title=NAME, settings={NAME: NAME})

    page = Page(path)
    assert not page.tags & {"script", "link"}
    # Two titles, the head twice, its part, the input, the validation, and a setting's two halves.
    assert page.texts.count(NAME) == 9
    assert repr(result).split("\n")[1].split("  ")[-1].strip() in page.texts
    text = " ".join(page.texts)
    for said in (result.diagnostics.warnings[0][1:], "understates", tn.__version__, "seed 7"):
        assert said in text
    images = [link.removeprefix("data:image/svg+xml;base64,") for link in page.links]
    drawn = [ElementTree.fromstring(base64.b64decode(each, validate=True)) for each in images]
    assert len(drawn) == 3
    assert NAME in "".join(drawn[0].itertext())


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
