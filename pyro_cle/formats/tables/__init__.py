"""Reading a table as people save it: its cells, header, numbers and layout."""
