"""Array code shared by every estimator. Knows no files and no nipype."""
