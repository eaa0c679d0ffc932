"""Fits of E[Y | X = x]: exact, low-rank and polynomial, each a ``Smoother``."""
