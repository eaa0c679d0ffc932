"""Fits of E[Y | X = x]: the ``Smoother`` interface, and the exact and polynomial ones."""
