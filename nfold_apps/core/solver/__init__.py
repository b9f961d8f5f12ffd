"""The engine's entry point, its choice of method, and the methods that combine the others."""
