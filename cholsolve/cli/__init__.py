"""The `cholsolve` command."""
