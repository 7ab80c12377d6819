"""Private. The Model protocol, the built-in models, and adapters for users' solvers."""
