#!/usr/bin/env python
"""Run the paper's six experiments, which are in studies/paper.py."""

from studies.harness import command

if __name__ == "__main__":
    command.run("studies.paper")
