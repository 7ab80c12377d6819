"""The first-order reliability method, and what is built on its design points."""
