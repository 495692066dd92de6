"""The figures of Landmann, Holmes and Tikhonov, eLife 10:e67455 (2021), and questions beyond them."""
