"""Many local searches on a smooth likelihood."""
