"""The one loop that asks, evaluates and tells, and the driver that keeps all batches in it."""
