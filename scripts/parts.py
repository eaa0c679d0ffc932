#!/usr/bin/env python
"""Whether the error bars of contributions hold, and what parts cost in time.

Each problem has parts whose E[Y_k | X] is known. Its true contributions are by brute force, on
four million scenarios. Seeds below 1,000 are for development, the others for reports.
"""

import time
import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import studies
import torch

import torchnest as tn

LEVEL = 0.99
ROWS, INNER = 2000, 4
TRUE_SCENARIOS = 2**22
WINDOW = 0.001  # the probability on each side of a true quantile


@dataclass(frozen=True)
class Book:
    """Its ``means`` and ``noise`` map x ``(n, d)`` to a list with an entry for each part."""

    name: str

    def outer(self, n, generator):
        d = {"many inputs": 60, "twenty parts": 20}.get(self.name, 4)
        return torch.randn(n, d, generator=generator, dtype=torch.float64)

    def means(self, x):
        a, b, c, d = x.T[:4]
        if self.name == "an option and its hedge":
            return [2 * (a - 0.5).relu() + b, -1.5 * (a - 0.5).relu() + a, c + 0.3 * d**2]
        if self.name == "interacting":
            return [a * b + a, b + 0.5 * c * d, -0.5 * a * b + c]
        if self.name == "many inputs":
            return [x[:, :30].sum(1) / 30**0.5, x[:, 30:].sum(1) / 30**0.5]
        if self.name == "rough":
            return [a + 1.5 * torch.sin(1e4 * b), c + 0.5 * a]
        if self.name == "claims":
            return [(0.5 * a).exp(), (0.4 * b + 0.3 * a).exp(), 0.5 * (0.7 * c).exp()]
        if self.name == "twenty parts":
            return [0.3 * x[:, k] + 0.1 * a + 0.05 * x[:, k] ** 2 for k in range(20)]
        return [2 * a + b + 1, b + c + 2, -1.2 * a]

    def inner(self, x, m, generator):
        means = torch.stack(self.means(x))[..., None].expand(-1, -1, m)
        noise = torch.randn(means.shape, generator=generator, dtype=x.dtype)
        if self.name == "claims":
            y = means * (0.7 * noise - 0.7**2 / 2).exp()
        elif self.name == "many inputs":  # one part has all the noise
            y = means + torch.stack([6 * noise[0], 0 * noise[1]])
        elif self.name == "rough":  # and the other all the roughness
            y = means + torch.stack([0.2 * noise[0], 2 * noise[1]])
        elif self.name == "an option and its hedge":
            shared = 2 * noise[0] * (1 + x[:, :1].relu())
            y = means + torch.stack([shared, -0.7 * shared + noise[1], noise[2]])
        else:
            y = means + 3 * noise / len(means) ** 0.5
        return {f"part {k}": each for k, each in enumerate(y)}


BOOKS = "normal", "an option and its hedge", "interacting", "many inputs", "rough", "claims"
BOOKS += ("twenty parts",)
WAYS = "fitted", "new", "run"  # over the fitted scenarios, over new ones, or by ``run``


@cache
def truth(book: Book) -> tuple[float, dict[str, np.ndarray]]:
    """The threshold of the excess, and each head's contributions."""
    generator = torch.Generator().manual_seed(2**30)
    chunks = (book.outer(TRUE_SCENARIOS // 16, generator) for _ in range(16))
    parts = torch.cat([torch.stack(book.means(x), 1) for x in chunks]).numpy()
    parts = parts[parts.sum(1).argsort()]

    def between(low, high):
        return parts[round(low * len(parts)) : round(high * len(parts))].mean(0)

    at = between(0.9 - WINDOW, 0.9 + WINDOW)
    return at.sum(), {
        "mean": between(0, 1),
        "var": between(LEVEL - WINDOW, LEVEL + WINDOW),
        "cvar": between(LEVEL, 1),
        "excess": 0.1 * (between(0.9, 1) - at),
    }


def estimator(book: Book, seed: int) -> tn.NestedEstimator:
    heads = {"mean": tn.Mean(), "var": tn.VaR(LEVEL), "cvar": tn.CVaR(LEVEL)}
    return tn.NestedEstimator(heads | {"excess": tn.ExpectedExcess(truth(book)[0])}, seed=seed)


def trial(name: str, way: str, seed: int) -> dict[str, list]:
    """For each head's total and parts: whether the interval held, and the error in stderrs."""
    book = Book(name)
    generator = torch.Generator().manual_seed(seed)
    with warnings.catch_warnings(action="ignore"):
        if way == "run":
            result = estimator(book, seed).run(book, ROWS * INNER)
        else:
            x = book.outer(ROWS, generator)
            fitted = estimator(book, seed).fit(x, book.inner(x, INNER, generator))
            result = fitted.estimate(book.outer(2**16, generator) if way == "new" else None)
    return {
        head: [
            [bool(e.interval[0] <= true <= e.interval[1]), float((e.value - true) / e.stderr)]
            for e, true in zip(
                [result[head], *result[head].parts.values()], [values.sum(), *values], strict=True
            )
        ]
        for head, values in truth(book)[1].items()
    }


def coverage(study: studies.Study, books: list[str], ways: list[str], seeds: range) -> None:
    rows = []
    for name in books:
        for way in ways:
            found = study.kept(f"parts {name} {way}", partial(trial, name, way), seeds)
            row = {"problem": name, "way": way, "replications": len(found)}
            both = np.array([list(each.values()) for each in found])  # (seeds, heads, 1 + parts, 2)
            pooled = both[:, :, 1:]
            held = 100 * pooled[..., 0].mean((1, 2))
            row |= {"coverage": held.mean(), "stderr": held.std(ddof=1) / len(held) ** 0.5}
            row["stderr over error"] = 0.674 / np.median(np.abs(pooled[..., 1]))
            row |= dict(zip(found[0], 100 * pooled[..., 0].mean((0, 2)), strict=True))
            row["lowest"] = 100 * pooled[..., 0].mean(0).min()
            held, errors = both[:, list(found[0]).index("cvar"), 0].T
            row["total cvar"] = 100 * held.mean()
            row["total understated"] = 100 * np.mean((held == 0) & (errors < 0))
            rows.append(row)
    study.table("parts", rows)


def seconds(rows: int) -> None:
    book = Book("twenty parts")
    generator = torch.Generator().manual_seed(0)
    x = book.outer(rows, generator)
    parts = book.inner(x, INNER, generator)
    times = []
    for y in [sum(parts.values()), parts] * 4:
        each = estimator(book, 0)
        started = time.perf_counter()
        each.fit(x, y).estimate()
        times.append(time.perf_counter() - started)
    one, twenty = np.median(np.reshape(times[2:], (-1, 2)), 0)
    print(f"n = {rows:,}: total {one:.2f} s, 20 parts {twenty:.2f} s; {twenty / one:.1f} times")


def main() -> None:
    parser = studies.parser(__doc__, ["coverage", "time"])
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--books", nargs="+", choices=BOOKS, default=BOOKS)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    options = parser.parse_args()
    if options.name != "time":
        with studies.open_study(options) as study:
            seeds = range(options.first, options.first + options.replications)
            coverage(study, options.books, options.ways, seeds)
    if options.name != "coverage":
        for rows in (2000, 20_000, 200_000):
            seconds(rows)


if __name__ == "__main__":
    main()
