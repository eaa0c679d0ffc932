"""Common slips in a simulator, as the errors of NumPy and torch tell them, and their remedies."""

import re

# The words of the errors. tests/sampling/test_slips.py shows when a library changes them.
_OF_OUTER = {
    "'torch._C.Generator' object|SeedSequence expects": (
        "generator is torch's, so for NumPy take rng = tn.simulators.numpy_rng(generator)"
    ),
}
_OF_INNER = _OF_OUTER | {
    "'Tensor' object has no|not implemented for NumPy arrays|'numpy.ndarray' and 'Tensor'": (
        "x is a torch tensor, so for NumPy take x.numpy()"
    ),
    "invalid data type 'str'|too many indices for tensor": (
        "x is a tensor of the shape (n, d) with no column names, so take a column as x[:, [0]]"
    ),
    "could not be broadcast together|must match the size of tensor": (
        "beside samples of the shape (n, m), a column of x needs (n, 1), as x[:, [0]] has"
    ),
}
_OF_A_FUNCTION = {
    "'int' object has no attribute": (
        "the second argument is an integer seed, so take rng = np.random.default_rng(seed)"
    ),
    "only integers, slices": "a scenario has no names, so take an input as scenario[0]",
}


def remedy(error: Exception, source: str) -> str | None:
    remedies = {"outer": _OF_OUTER, "inner": _OF_INNER, "function": _OF_A_FUNCTION}[source]
    return next((text for words, text in remedies.items() if re.search(words, str(error))), None)
