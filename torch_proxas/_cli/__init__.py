"""The `torch-proxas` command, with a file for each verb."""
