"""Users' input as checked float64 tensors, and the weights and clusters of its rows."""
