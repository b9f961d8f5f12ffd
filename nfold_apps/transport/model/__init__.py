"""The transport problem as arrays, and its formulations as integer programs."""
