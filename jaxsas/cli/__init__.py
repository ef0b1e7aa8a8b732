"""The `jaxsas` command."""
