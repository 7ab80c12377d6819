"""Private. Results for people: words, tables, plots and pages. It reads run files only."""
