"""The regressions of ȳ on x, each of which is a ``Smoother`` from ``base``.

ridge         the paper's kernel ridge regression, with the kernel of ``matern`` or ``any_kernel``
polynomial    least squares on polynomials
gp            the default's low-rank Gaussian process. Its ``kernel`` joins ``splines`` and
              Matérn features, and ``evidence`` chooses their prior variances.

``process`` gives a kernel fit its posterior in the units of y, and ``botorch`` gives that to users.
"""
