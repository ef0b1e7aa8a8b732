"""`jaxsas check`: whether this device selects correctly, and how fast it runs."""
