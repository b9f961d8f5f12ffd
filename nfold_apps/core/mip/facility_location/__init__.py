"""Facility location, by Lagrangian relaxation and branch and bound on the sites."""
