"""From a confidential table to a release that the audit finds safe."""
