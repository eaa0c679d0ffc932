"""The warnings of a result, and the checks behind them."""
