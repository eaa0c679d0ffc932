"""The gradients that a plain fit would get wrong are refused, and the others are kept."""

import pytest
import torch

import torchnest as tn


class Book:
    def __init__(self):
        self.spot, self.vol = torch.ones(2, dtype=torch.float64).unbind()
        self.spot.requires_grad_(), self.vol.requires_grad_()

    def outer(self, n, generator):
        return self.spot + self.vol * torch.randn(n, 1, generator=generator)

    def inner(self, x, m, generator):
        return 2 * x + self.vol + 0.01 * torch.randn(len(x), m, generator=generator)


@pytest.fixture
def estimator():
    return tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1), seed=0)


def test_the_part_through_inner_is_not_dropped(estimator):
    book = Book()
    estimator.run(book, 100)
    value = estimator(book.outer(50, torch.Generator()))["mean"]
    (delta,) = torch.autograd.grad(value, book.spot, retain_graph=True)
    assert delta.item() == pytest.approx(2, abs=0.02)
    with pytest.raises(ValueError, match=r"NestedLoss.*wrt="):
        value.backward()


def test_a_shared_parameter_is_not_counted_twice(estimator):
    book, generator = Book(), torch.Generator()
    x = book.outer(50, generator)
    y = book.inner(x, 2, generator)
    for fitted in x, x.detach():
        with pytest.raises(ValueError, match="count twice"):
            estimator.fit(fitted, y)(x)["mean"].backward()
    assert torch.autograd.grad(estimator()["mean"], book.spot)[0].item() == pytest.approx(2)

    # At fixed scenarios, y carries only the part through inner, and x may carry the rest.
    x = book.outer(50, generator)
    estimator.fit(x.detach(), book.inner(x.detach(), 2, generator))
    assert not estimator.estimate().diagnostics.warnings
    estimator(x)["mean"].backward()
    assert book.spot.grad.item() == pytest.approx(2, abs=0.02)
    assert "fitted their noise" in estimator.estimate().diagnostics.warnings[-1]
