"""Path diagrams: `graph` reads the table, `layout` and `routing` find places, `drawing` and `dot` show them."""
