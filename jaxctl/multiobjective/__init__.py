"""Private: import from `jaxctl` or `jaxctl.methods`."""
