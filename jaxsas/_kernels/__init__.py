"""Private. The XLA work behind `jaxsas.operators`: layouts, integer keys, barriers and tiles."""
