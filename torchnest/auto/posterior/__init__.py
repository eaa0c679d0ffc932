"""The last step of the default fit: draws of f that allow for the fit's own error."""
