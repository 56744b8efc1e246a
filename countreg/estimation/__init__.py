"""From rows and a family to the maximum of the likelihood."""
