"""The `cholsolve` command.

It may import anything, and nothing imports it.
"""
