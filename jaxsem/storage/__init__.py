"""The stored formats. Their names are frozen here, apart from the classes that use them."""
