"""From a table of tests to a decision: which tests fit the data, and which model they support."""
