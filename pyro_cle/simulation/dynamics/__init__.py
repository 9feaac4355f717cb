"""What moves a state: reactions, variables, doses and events, as one process."""
