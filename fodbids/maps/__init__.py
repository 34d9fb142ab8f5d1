"""The maps that a user brings, to be measured along bundles and in regions."""
