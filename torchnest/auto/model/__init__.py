"""The default method's model: its features, its variances and the solved Gaussian process."""
