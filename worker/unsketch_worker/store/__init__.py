"""Jobs in Redis. No other code knows the keys; docs/architecture.md describes them.

Every change of state is one call of the script in `lua/`, and so is atomic. `JobStore` is the
API's side, and is asynchronous. `WorkerStore` is the workers'.
"""
