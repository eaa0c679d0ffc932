"""``minimize``, on problems whose best decisions are known."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchnest as tn
from torchnest._runtime.seeding import Stream
from torchnest.cli import main
from torchnest.decisions import outer
from torchnest.decisions.fit import fit_jointly
from torchnest.decisions.minimization import _low_estimate_warnings

CVAR_OF_A_NORMAL = 1.755  # at 90%


class Wells:
    """The decision moves only the scenario. The deeper well, at 0.9, is the narrower."""

    def __init__(self, decision):
        a = decision[0].item()
        self.level = -math.exp(-((a - 0.4) ** 2) / 0.05) - 1.5 * math.exp(-((a - 0.9) ** 2) / 0.005)

    def outer(self, n, generator):
        return tn.simulators.numpy_rng(generator).normal(self.level, 0.1, (n, 1))

    def inner(self, x, m, generator):
        return tn.simulators.numpy_rng(generator).normal(x.numpy(), 0.05, (len(x), m))


class Slope:
    """The first entry should be least, and the second does nothing. The loss is in two parts."""

    def __init__(self, decision):
        self.cost = decision[0]

    def outer(self, n, generator):
        return torch.randn(n, 1, generator=generator)

    def inner(self, x, m, generator):
        if self.cost > 0.8:
            raise RuntimeError("unstable")
        noise = 0.1 * torch.randn(len(x), m, generator=generator)
        return {"cost": self.cost + 0 * noise, "market": 0.1 * x + noise}


class Forecast:
    """It has no ``outer``. The best forecast of a table is its mean, and the risk its variance."""

    def __init__(self, decision):
        self.forecast = decision[0]

    def inner(self, x, m):
        return (x - self.forecast) ** 2 + 0.01 * torch.randn(len(x), m)


def test_it_finds_the_narrow_well_and_resumes_to_the_same_answer(tmp_path):
    def stop_early(progress):
        seen.append(progress)
        if len(seen) == 3:
            raise KeyboardInterrupt

    seen = []
    arguments = Wells, [(0, 1)], tn.CVaR(0.9), 200
    state = torch.get_rng_state()
    whole = tn.minimize(*arguments, seed=0, block=16)
    assert whole.decision.item() == pytest.approx(0.9, abs=0.02)
    true = Wells(whole.decision).level + 0.1 * CVAR_OF_A_NORMAL
    assert whole.estimate.value == pytest.approx(true, abs=0.07)  # four standard errors
    assert whole.history[-1].spent + whole.result.spent == whole.spent <= 200
    assert not any("best decision" in warning for warning in whole.warnings)
    assert "could have gone unseen" in str(whole)
    assert torch.get_rng_state().equal(state)

    with pytest.raises(KeyboardInterrupt) as stopped:
        tn.minimize(*arguments, seed=0, block=16, checkpoint=tmp_path, callback=stop_early)
    assert [each.spent for each in seen] == [each.spent for each in whole.history[:3]]
    assert (seen[0].budget, seen[0].values) == (200, {"risk": whole.history[0].value})
    assert stopped.value.samples.x.shape[1] == 2
    with pytest.raises(ValueError, match="different choice of bounds and head"):
        tn.minimize(Wells, [(0, 2)], tn.CVaR(0.8), 200, checkpoint=tmp_path)
    with ThreadPoolExecutor(2) as executor:
        resumed = tn.minimize(*arguments, block=16, checkpoint=tmp_path, executor=executor)
    assert (resumed.decision, resumed.estimate) == (whole.decision, whole.estimate)

    (curve, dot) = tn.plots.minimum(whole, ax=Figure().subplots()).lines
    assert curve.get_xydata()[curve.get_ydata().argmin()] == pytest.approx(dot.get_xydata()[0])


def test_the_command_warns_of_a_bound_a_flat_entry_and_failures(tmp_path, capsys):
    command = f"minimize {__file__}:Slope --bounds 0:1,0:9 --integers 1 --constraint 1,1<=8 "
    command += f"--head mean --budget 200 --seed 0 --on-failure skip --report {tmp_path}/best.html"
    assert main([*command.split(), "--json", "--unit", "EUR"]) == 0
    best = json.loads(capsys.readouterr().out)
    assert best["decision"][0] < 0.05
    assert best["estimate"]["parts"]["cost"]["value"] == pytest.approx(best["decision"][0])
    page = (tmp_path / "best.html").read_text("utf-8")
    for text in "wide region, with decision[1]", "the search skipped", "unstable":
        assert any(text in warning for warning in best["warnings"])
        assert text[1:] in page
    assert "could have gone unseen" in page
    assert "<td>EUR</td>" in page


def test_make_gets_only_allowed_decisions_and_a_bound_is_warned_of():
    def make(decision):
        tried.append(decision.tolist())
        a, b = tried[-1]
        return tn.simulators.from_function(
            lambda x, seed: (
                x[0] + (a - 6) ** 2 + 3 * b + np.random.default_rng(seed).normal(0, 0.1)
            ),
            outer=np.linspace(0, 1, 6),
        )

    tried = []
    with pytest.warns(tn.DataWarning, match=r"on a bound, at decision\[1\] = 1;"):
        best = tn.minimize(
            make, [(0, 9), (1, 5)], tn.Mean(), 200, constraints=([2, 1], 10), integers=[0], seed=0
        )
    assert best.decision.tolist() == [4, 1]
    assert best.estimate.value == pytest.approx(7.5, abs=0.05)
    assert all((np.diff(np.array(profile)[:, 0]) > 0).all() for profile in best.profiles)
    assert all(a in range(10) and 1 <= b <= 5 and 2 * a + b <= 10 for a, b in tried)


def test_a_table_takes_the_place_of_outer(tmp_path, capsys):
    demands = np.linspace(0, 1, 40) ** 3
    np.savetxt(tmp_path / "table.csv", demands, header="demand", comments="")
    command = f"minimize {__file__}:Forecast --bounds 0:1 --scenarios {tmp_path}/table.csv "
    assert main(f"{command} --head mean --budget 150 --seed 0 --json".split()) == 0
    best = json.loads(capsys.readouterr().out)
    assert best["decision"][0] == pytest.approx(demands.mean(), abs=0.03)
    assert best["estimate"]["value"] == pytest.approx(demands.var(), abs=0.006)
    assert not best["warnings"]


def test_scenarios_follow_a_decision_that_changes_the_chances_of_two_floods(normal):
    def floods(height, shocks):
        return (torch.special.ndtr(shocks) < 0.4 * math.exp(-height)).double()

    heights, shocks = torch.linspace(0, 6, 25).double()[:, None], normal(2**13, 2)
    tables = torch.stack([outer.quantiles(floods(height, shocks)) for height in heights])
    regression = outer.QuantileRegression(heights, tables, heights[-1])
    # The pool has too many floods, as it may by chance.
    pool = floods(2.7, normal(2**14, 2))
    shared, levels = regression.split(pool, heights[12], Stream(0, "ties", pool.device))
    low, high = (shared + each.gather(0, levels) for each in regression(heights[[2, 22]] + 0.1))
    assert low.mean(0).tolist() == pytest.approx([0.4 * math.exp(-0.6)] * 2, abs=0.02)
    assert low.T.corrcoef()[0, 1].abs() < 0.05
    assert high.abs().mean(0).tolist() == pytest.approx([0.4 * math.exp(-5.6)] * 2, abs=0.0015)


def test_an_estimate_far_below_the_searchs_own_value_is_doubted():
    estimate = tn.Estimate(18.0, 0.4, (17.8, 19.0))
    assert "the risk at 21.40, far above" in _low_estimate_warnings(estimate, 21.4, 0.5)[0]
    assert not _low_estimate_warnings(estimate, 21.4, 1.0)
    assert not _low_estimate_warnings(estimate, 15.0, 0.1)


def test_the_fit_finds_which_input_each_entry_interacts_with(normal):
    def f(rows):
        return rows[:, 0] * rows[:, 4] + (rows[:, 3] - rows[:, 1]).relu()

    x, new = normal(600, 6), normal(100, 6)
    samples = tn.Samples(x, f(x)[:, None] + 0.1 * normal(600, 1), None, torch.ones_like(x[:, 0]))
    fit = fit_jointly(samples, [], 2, [], 32, seed=0)
    assert fit.pairs[:2] == [(0, 4), (1, 3)]
    assert (fit.evaluate(new, fit.model.coefficients) - f(new)).std() < 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": []}, "bounds is empty"),
        ({"bounds": (0, 1)}, r"must list \(low, high\)"),
        ({"bounds": {"stock": (0, 1)}}, r"must list \(low, high\)"),
        ({"bounds": [(0, 1), (3, 2)]}, r"bounds\[1\] is reversed"),
        ({"bounds": [(0, math.inf)]}, "finite"),
        ({"bounds": [(1, 1)]}, "nothing to choose"),
        ({"bounds": [(0.2, 0.8)], "integers": [0]}, "no decision meets"),
        ({"constraints": ([[1, 1]], [-1])}, "no decision meets"),
        ({"constraints": ([[2, 2], [-2, -2]], [1, -1]), "integers": [0, 1]}, "no decision meets"),
        ({"constraints": ([[1, 1, 1]], [1])}, "a column for each bound"),
        ({"integers": [2]}, "from 0 to 1"),
        ({"budget": 199}, "at least 200"),
        ({"head": {"var": tn.VaR(0.9)}}, "one risk measure"),
        ({"make": Slope([0])}, "function from a decision"),
    ],
)
def test_a_bad_problem_is_refused_before_make_is_called(changes, message):
    given = {"make": pytest.fail, "bounds": [(0, 1)] * 2, "head": tn.Mean(), "budget": 500}
    with pytest.raises((ValueError, TypeError), match=message):
        tn.minimize(**given | changes)
