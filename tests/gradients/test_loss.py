"""``NestedLoss`` in the settings of a training job."""

import io
import multiprocessing
import warnings

import pytest
import torch
from studies.problems.sensitivities import FourHedges
from torch import distributed, nn

import torchnest as tn

pytestmark = pytest.mark.filterwarnings("error::torchnest.DataWarning")

CVAR = 1.755  # at 90%, of a standard normal


class Book(nn.Module):
    """It loses 2 X₀ + X₁, and a policy in float32 holds X₀. It uses the global generator."""

    def __init__(self, *layers):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.policy = nn.Sequential(nn.Linear(1, 4), *layers, nn.Tanh(), nn.Linear(4, 1))
        self.fee = nn.Parameter(torch.zeros(()))
        self.seen = []

    def outer(self, n, generator):
        return torch.randn(n, 2, device=self.fee.device)

    def inner(self, x, m, generator):
        self.seen.append(len(x) * m)
        held = self.policy(x[:, 1:]) * x[:, :1]
        return 2 * x[:, :1] + x[:, 1:] - held + self.fee + torch.randn(len(x), m, device=x.device)

    def exact(self):
        x = torch.randn(20_000, 2, generator=torch.Generator().manual_seed(0)).to(self.fee.device)
        return tn.CVaR(0.9)((2 - self.policy(x[:, 1:])[:, 0]) * x[:, 0] + x[:, 1] + self.fee)


def made(book=None, seed=0):
    return tn.NestedLoss(book or Book(), tn.CVaR(0.9), 600, seed=seed)


def train(loss, steps, lr=0.1):
    optimizer = torch.optim.SGD(loss.parameters(), lr)
    values = []
    for _ in range(steps):
        optimizer.zero_grad()
        value = loss()
        value.backward()
        optimizer.step()
        values.append(value.item())
    return values


def test_a_hedge_that_cancels_most_of_the_loss():
    book, cvar = FourHedges(), tn.CVaR(0.99)
    book.hedge.data += 0.7
    loss = tn.NestedLoss(book, cvar, 2000, seed=0)
    optimizer = torch.optim.Adam(book.parameters(), 0.1, betas=(0.5, 0.9))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 30)
    values = []
    for _ in range(30):
        optimizer.zero_grad()
        values.append(loss())
        values[-1].backward()
        optimizer.step()
        schedule.step()
    exact = cvar(book.conditional_mean(book.outer(2**15, torch.Generator().manual_seed(0))))
    assert exact < 1.2  # the least is 1.015, and it starts above 7
    assert abs(torch.stack(values[-8:]).mean() - exact) < 0.6


def test_value_and_gradient_under_autocast():
    book = Book()
    loss, state = made(book), torch.get_rng_state()
    with torch.inference_mode():
        assert not loss().requires_grad
    with torch.autocast("cpu"):
        value = sum(loss() for _ in range(3)) / 3
    assert sum(book.seen) <= 4 * 600 and torch.get_rng_state().equal(state)
    assert value.item() == pytest.approx(book.exact().item(), abs=0.3)
    found, truth = (torch.autograd.grad(each, book.parameters()) for each in (value, book.exact()))
    torch.testing.assert_close(found, truth, atol=0.25, rtol=0)


def test_a_policy_in_outer_under_autocast():
    class Decided(Book):
        def outer(self, n, generator):
            return self.policy(torch.randn(n, 1))

        def inner(self, x, m, generator):
            return self.policy(x) + torch.randn(len(x), m)

    loss = made(Decided(nn.Dropout(0.2)))
    with torch.autocast("cpu"):
        loss().backward()
    assert loss().isfinite() and loss.simulator.policy[0].weight.grad.any()


def test_batch_norm_sees_ordinary_scenarios():
    book = Book(nn.BatchNorm1d(4, momentum=1.0))
    means = []
    book.policy.register_forward_hook(lambda _, given, __: means.append(given[0].detach().mean()))
    loss = made(book)
    train(loss, 1)
    assert book.policy[1].num_batches_tracked < 10  # the twenty calls of the check are forgotten
    means.clear()
    train(loss, 1)
    assert torch.stack(means).abs().max() < 0.45  # in the tail, X₁ has a mean of about 0.8


def test_it_resumes_exactly():
    loss, again = made(), made(seed=None).double().float()
    train(loss, 3)
    torch.save(loss.state_dict(), file := io.BytesIO())
    again.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert train(again, 2) == train(loss, 2)


def test_a_jump_is_not_trained_on_in_silence():
    strike = torch.ones((), requires_grad=True)

    class Digital:
        def outer(self, n, generator):
            return torch.randn(n, 1, generator=generator)

        def inner(self, x, m, generator):
            return (x + torch.randn(len(x), m, generator=generator) > strike) + 0.1 * strike

    with pytest.warns(tn.DataWarning, match="gradient of this loss is wrong") as caught:
        made(Digital())()
    assert caught[0].filename == __file__ and strike == 1 and strike.grad is None


def test_a_draw_without_a_gradient_gets_the_warning_at_once():
    class Sampled(Book):
        def inner(self, x, m, generator):
            return x[:, :1] + torch.distributions.Normal(self.fee, 1.0).sample((len(x), m))

    with pytest.warns(tn.DataWarning, match="gradient of this loss is wrong"):
        made(Sampled())()


def test_a_simulator_with_its_own_backward_and_autocast():
    class Hedged(Book):
        def inner(self, x, m, generator):
            price = x.detach().requires_grad_()
            (price + self.fee).sum().backward()
            with torch.autocast("cpu"):
                return price.grad * super().inner(x, m, generator)

    book = Hedged()
    value = made(book)()  # which does not take the rounding for jumps
    assert book.fee.grad is None
    value.backward()
    assert book.fee.grad.item() == pytest.approx(1, rel=0.02)


def test_a_loss_that_cannot_be_fitted_gets_a_warning():
    class Rough(Book):
        def inner(self, x, m, generator):
            return (1e4 * x[:, :1].double()).sin().expand(-1, m)

    loss = tn.NestedLoss(Rough(), tn.CVaR(0.9), 120, seed=0)
    with pytest.warns(tn.DataWarning, match="may understate"), torch.no_grad():
        for _ in range(17):
            loss()


def in_a_process(rank, folder):
    torch.set_num_threads(1)
    warnings.simplefilter("error", tn.DataWarning)
    store = distributed.FileStore(str(folder / "store"), 2)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    loss = nn.parallel.DistributedDataParallel(made())
    torch.save((train(loss, 2), list(loss.parameters())), folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(torch.cuda.is_available(), reason="a fork cannot follow the use of a GPU")
def test_two_processes_draw_their_own_samples_and_agree(tmp_path):
    fork = multiprocessing.get_context("fork")
    processes = [fork.Process(target=in_a_process, args=(k, tmp_path), daemon=True) for k in (0, 1)]
    for process in processes:
        process.start()
    for process in processes:
        process.join(60)
    (values, weights), (others, same) = (torch.load(tmp_path / f"{k}.pt") for k in (0, 1))
    assert values[0] != others[0]
    assert all(map(torch.equal, weights, same))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_a_gpu():
    book = Book()
    book.fee.requires_grad_(False)
    loss = made(book)
    train(loss, 2)
    loss.cuda()
    with torch.autocast("cuda"):
        assert loss().is_cuda
    train(loss, 30)
    assert book.exact() < 1.1 * CVAR
    again = made().cuda()
    again.load_state_dict(loss.state_dict())
    assert again().item() == pytest.approx(loss().item())

    estimator = tn.NestedEstimator({"cvar": tn.CVaR(0.9)}, seed=0)
    assert estimator.run(book, 2000, wrt="fee")["cvar"].gradient["fee"].value == pytest.approx(1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_compiled_policy_gives_the_same_loss_and_no_warning():
    book = Book()
    book.policy = torch.compile(book.policy, backend="eager")
    with torch.compiler.set_stance("force_eager"):  # which saves the time of compiling
        assert made(book)().item() == made()().item()
