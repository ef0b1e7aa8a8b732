"""From a call to its results. Only this layer compiles whole runs and places them on devices."""
