"""Running algorithms: batching, devices, chunks, stopping and checkpoints."""
