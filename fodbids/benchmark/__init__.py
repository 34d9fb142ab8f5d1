"""The experiments of Karimi et al. (2021) and Yao et al. (2023). Knows no files."""
