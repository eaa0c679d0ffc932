"""The studies behind docs/benchmarks.md. They are no part of the installed package.

``problems/`` holds simulators and data whose answers are known. The tests use them too.

``harness/`` holds what the studies share: it runs seeded replications in parallel, stores them so
that a study can resume, and turns them into tables and figures.

Each other module is a study, which puts one question to the package. ``scripts/study.py`` runs it
by name, and ``scripts/reproduce.py`` runs ``paper.py``. A new study needs the functions
``add_arguments(parser)`` and ``main(options)``, and a line in ``scripts/study.py``.
"""
