"""Spending a budget: policies, seeded blocks, executors and checkpoints."""
