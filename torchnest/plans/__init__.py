"""How the default method spends a budget, round by round, and when a run stops."""
