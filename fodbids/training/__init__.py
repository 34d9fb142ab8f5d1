"""Training of the networks, in TensorFlow."""
