"""An audit as its user sees it: tables, pictures and a report."""
