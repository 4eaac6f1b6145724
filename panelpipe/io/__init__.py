"""From a user's files and objects to a Panel or a store."""
