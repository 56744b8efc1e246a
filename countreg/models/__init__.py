"""The public model classes and their one base."""
