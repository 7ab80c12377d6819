"""Study files as validated objects. Only this package ties a model, a method and the runtime together."""
