"""Models of the tissue that give maps and no fODF. They need more than one shell."""
