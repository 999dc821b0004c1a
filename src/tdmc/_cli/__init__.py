"""The `tdmc` command."""
