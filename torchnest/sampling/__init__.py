"""Spending a budget: its allocation, seeded blocks, executors and checkpoints."""
