"""The `deep` estimator: linear deconvolution, then networks that refine it in context."""
