"""How a formula of `hull` is run: on NumPy, through XLA, or by the native kernel."""
