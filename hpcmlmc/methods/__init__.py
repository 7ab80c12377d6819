"""The methods of estimation. Each is a plain loop that asks the runtime for samples, and knows no model or file."""
