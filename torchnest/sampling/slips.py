"""Common slips in a simulator, as the errors of NumPy and torch tell them, and their remedies."""

import re

# The words of the errors. The remedies, the retry in float32 and the refusal to skip a broadcast
# all rest on them, so tests/test_slips.py shows when a library changes them.
_SHAPES = "could not be broadcast together|must match the size of tensor"
_PRECISIONS = r"(?=.*\b([Ff]loat|float32)\b).*\b([Dd]ouble|float64)\b"
_REMEDIES = {
    "'torch._C.Generator' object|SeedSequence expects": (
        "generator is torch's, so for NumPy take rng = tn.simulators.numpy_rng(generator)"
    ),
    "'Tensor' object has no|not implemented for NumPy arrays|'numpy.ndarray' and 'Tensor'": (
        "x is a torch tensor, so for NumPy take x.numpy()"
    ),
    "invalid data type 'str'|too many indices for tensor": (
        "x is a tensor of the shape (n, d) with no column names, so take a column as x[:, [0]]"
    ),
    _SHAPES: "beside samples of the shape (n, m), a column of x needs (n, 1), as x[:, [0]] has",
}
_OF_A_FUNCTION = {
    "'int' object has no attribute": (
        "the second argument is an integer seed, so take rng = np.random.default_rng(seed)"
    ),
    "only integers, slices": "a scenario has no names, so take an input as scenario[0]",
}


def remedy(error: Exception, of_a_function: bool = False) -> str | None:
    remedies = _OF_A_FUNCTION if of_a_function else _REMEDIES
    return next((text for words, text in remedies.items() if re.search(words, str(error))), None)


def is_of_shapes(error: Exception) -> bool:
    return bool(re.search(_SHAPES, str(error)))


def is_of_precisions(error: Exception) -> bool:
    """Whether float32 met float64 in an operation of torch's that takes only one of them."""
    return isinstance(error, RuntimeError) and bool(re.search(_PRECISIONS, str(error)))
