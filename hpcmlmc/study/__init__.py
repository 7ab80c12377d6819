"""Private. Study files as validated objects: the one place that ties a model, a method and the runtime together."""
