"""The exact route for cells that each have values of their own."""
