"""From a sample to a result: the one pure function, and the single fits that drive it from outside."""
