"""Every kind of prior, behind one interface."""
