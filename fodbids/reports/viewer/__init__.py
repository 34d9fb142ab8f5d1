"""The interactive page of a subject: slices, maps and streamlines in NiiVue."""
