"""Wiring of the interfaces into nipype workflows, and running them."""
