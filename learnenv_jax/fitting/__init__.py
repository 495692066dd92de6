"""`match` and `fit_kappa`, which find roots, and `fit`, which descends a gradient."""
