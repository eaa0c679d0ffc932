"""A proxy predicts as its estimator does, wherever it is taken, and holds no samples."""

import copy
import io
import math
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels
from safetensors.torch import load_file, save_file

import torchnest as tn

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = ({0: torch.export.Dim("rows")},)

# vmap warns where it has to loop over the rows.
pytestmark = pytest.mark.filterwarnings("error:.*batching rule")


def own_kernel(first=kernels.RBFKernel):
    kernel = kernels.ScaleKernel(first(active_dims=[0, 1])) + kernels.MaternKernel()
    return (kernel * tn.MaternKernel(0.8)).requires_grad_(False)


def krr(nu, **settings):
    return tn.KRR(nu=nu, lengthscale=3.0, regularization=1e-5, **settings)


METHODS = {
    "auto": tn.Auto(rank=32, trials=2),
    "exact": krr(2.5),
    "rough": krr(0.3),
    "low rank": krr(math.inf, rank=20),
    "kernel": tn.KRR(kernel=own_kernel(), regularization=1e-4),
    "regression": tn.Regression(order=3, features=torch.sin),
}
CODE = {"kernel": {"kernel": own_kernel()}, "regression": {"features": torch.sin}}
each_method = pytest.mark.parametrize("name", METHODS)


@cache
def fitted(name):
    """An estimator, and some scenarios: ten fitted ones, and ten that lie beside them."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(150, 9 if name == "rough" else 4, generator=generator, dtype=torch.float64)
    y = (x[:, :1] + x[:, 1:2] * x[:, 2:3]) + 0.1 * torch.randn(150, 2, generator=generator)
    if name == "auto":  # an input with a heavy tail is warped, and a constant one is left out
        x[:, 0], x[:, 3] = (2 * x[:, 0]).exp(), 1.0
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=METHODS[name], seed=0).fit(x, y)
    return estimator, torch.cat([x[:10], x[:10] + 0.1])


def assert_close(found, expected, error=1e-7):
    torch.testing.assert_close(found, expected, atol=error, rtol=error)


def test_the_default_fit_of_these_tests_has_all_its_parts():
    proxy = fitted("auto")[0].proxy()
    assert (len(proxy.warped), len(proxy.columns), len(proxy.centres)) == (1, 3, 32)


@each_method
def test_it_has_the_values_and_the_gradients_of_predict(name):
    estimator, x = fitted(name)
    with torch.inference_mode():
        proxy = estimator.proxy()
    assert not list(proxy.parameters())
    assert_close(proxy(x), estimator.predict(x))
    assert_close(proxy(x.view(2, 10, -1)), estimator.predict(x).view(2, 10))
    assert_close(torch.vmap(proxy)(x), estimator.predict(x))
    assert proxy(x[:0]).shape == (0,)

    x = x[10:].clone().requires_grad_()
    (expected,) = torch.autograd.grad(estimator.predict(x).sum(), x)
    assert_close(torch.autograd.grad(proxy(x).sum(), x)[0], expected)
    assert_close(torch.vmap(torch.func.grad(proxy))(x), expected)


@each_method
def test_it_exports_for_any_number_of_rows(name):
    estimator, x = fitted(name)
    program = torch.export.export(
        estimator.proxy(), (torch.zeros_like(x[:2]),), dynamic_shapes=ROWS
    )
    for rows in x[:1], x.repeat(30, 1):
        assert_close(program.module()(rows), estimator.predict(rows), 1e-6)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "kernel"])
def test_it_compiles_to_one_graph(name):
    estimator, x = fitted(name)
    compiled = torch.compile(estimator.proxy(), fullgraph=True, dynamic=True, backend="eager")
    assert_close(compiled(x), estimator.predict(x))


RUN_ONNX = """
import sys, numpy, onnxruntime
for path in sys.argv[1:]:
    session, x = onnxruntime.InferenceSession(path + ".onnx"), numpy.load(path + ".npy")
    values = [session.run(None, {"x": rows})[0] for rows in (x[:1], x[1:])]
    numpy.save(path, numpy.concatenate(values))
assert not {"torch", "torchnest"} & set(sys.modules)
"""


def test_onnx_runtime_runs_it_without_torchnest(tmp_path):
    paths = {name: str(tmp_path / name) for name in ("auto", "rough")}
    for name, path in paths.items():
        estimator, x = fitted(name)
        example = (torch.zeros_like(x[:2]),)
        torch.onnx.export(estimator.proxy(), example, f"{path}.onnx", dynamic_shapes=ROWS)
        np.save(path, x.numpy())
    subprocess.run([sys.executable, "-c", RUN_ONNX, *paths.values()], check=True)
    for name, path in paths.items():
        estimator, x = fitted(name)
        assert_close(torch.from_numpy(np.load(f"{path}.npy")), estimator.predict(x), 1e-6)


@each_method
def test_a_change_of_dtype_rounds_only_the_result(name):
    estimator, x = fitted(name)
    parent = torch.nn.Sequential(estimator.proxy()).float()
    assert torch.equal(parent(x.float()), estimator.proxy()(x.float()).float())
    assert torch.equal(parent.double()(x), estimator.proxy()(x))
    assert all(buffer.is_meta for buffer in parent.to("meta", torch.float16).buffers())


@each_method
def test_it_is_stored_and_copied(name, tmp_path):
    estimator, x = fitted(name)
    proxy, code = estimator.proxy(), CODE.get(name, {})
    save_file(proxy.state_dict(), tmp_path / "proxy")
    estimator.save(tmp_path / "fit")
    for other in (
        tn.Proxy.from_state_dict(load_file(tmp_path / "proxy"), **code),
        tn.NestedEstimator.load(tmp_path / "fit", **code).proxy(),
        pickle.loads(pickle.dumps(proxy)),
        copy.deepcopy(proxy),
    ):
        assert_close(other(x), estimator.predict(x))


def test_a_state_brings_its_own_smoothness():
    estimator, x = fitted("exact")
    other = tn.NestedEstimator({"mean": tn.Mean()}, method=krr(0.5)).fit(estimator.samples)
    proxy = estimator.proxy()
    before = estimator.predict(x)
    proxy.load_state_dict(other.proxy().state_dict())
    assert_close(proxy(x), other.predict(x))
    assert torch.equal(estimator.predict(x), before)


@each_method
def test_it_holds_no_samples_but_the_centres(name):
    estimator, _ = fitted(name)
    torch.save(estimator.proxy(), file := io.BytesIO())  # which writes whole storages
    stored = file.getvalue()

    def found(values):
        return sum(value.tobytes() in stored for value in values.flatten().numpy())

    assert found(estimator.samples.y) == found(estimator.samples.mean) == 0
    assert found(estimator.samples.x[:, 1]) == {"auto": 0, "regression": 0, "low rank": 20}.get(
        name, 150
    )
    for buffer in estimator.proxy().buffers():
        assert buffer.untyped_storage().nbytes() == buffer.nbytes


@pytest.mark.parametrize(
    "file", ["auto-v1.pt", "krr-v1.pt", "regression-v1.pt", "v7/auto.pt", "4763fc0/run.pt"]
)
def test_the_fit_of_a_release_has_one(file):
    estimator = tn.NestedEstimator.load(FIXTURES / file)
    x = estimator.samples.x + 0.1
    assert_close(estimator.proxy()(x), estimator.predict(x))


def test_a_head_has_its_own(data):
    heads = {"mean": tn.Mean(), "excess": tn.ExpectedExcess(2.0)}
    estimator = tn.NestedEstimator(heads, method=tn.KRR(nu=2.5, trials=4), seed=0).fit(*data)
    x = data[0]
    assert not torch.allclose(estimator.predict(x), estimator.predict(x, head="excess"))
    assert_close(estimator.proxy(head="excess")(x), estimator.predict(x, head="excess"))


def test_the_columns_of_a_frame_keep_their_names():
    frame = pd.DataFrame({"side": ["sell", "buy"] * 5, "size": range(10)})
    y = frame["size"] + 10 * (frame["side"] == "buy")
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=tn.Regression(order=1)).fit(frame, y)
    proxy = tn.Proxy.from_state_dict(estimator.proxy().state_dict())
    assert proxy.names == ["side=buy", "side=sell", "size"]
    assert proxy(torch.tensor([1, 0, 4])).item() == pytest.approx(14)


def test_mistakes_are_named(data):
    estimator, x = fitted("kernel")
    state = estimator.proxy().state_dict()
    with pytest.raises(ValueError, match="4 columns"):
        estimator.proxy()(x.T)
    with pytest.raises(TypeError, match="takes a tensor"):
        estimator.proxy()(x.numpy())
    with pytest.raises(ValueError, match="head must be"):
        estimator.proxy(head="var")
    with pytest.raises(ValueError, match="pass it again"):
        tn.Proxy.from_state_dict(state)
    with pytest.raises(ValueError, match="not the kernel"):
        tn.Proxy.from_state_dict(state, kernel=own_kernel(kernels.MaternKernel))
    with pytest.raises(ValueError, match="features="):
        tn.Proxy.from_state_dict(fitted("regression")[0].proxy().state_dict())
    with pytest.raises(ValueError, match="not a proxy's state"):
        tn.Proxy.from_state_dict(estimator.state_dict())
    standard = tn.NestedEstimator({"mean": tn.Mean()}, method="standard")
    with pytest.raises(tn.NotFittedError):
        standard.proxy()
    with pytest.raises(ValueError, match="fits no function"):
        standard.fit(*data).proxy()
