"""The rules that predate spectral reweighing, as their papers define them."""
