"""Plain dense implementations of the papers, written apart from the package and importing nothing from it."""
