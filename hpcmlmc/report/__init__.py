"""Results for people, as text, tables, plots and pages. This package reads only run files."""
