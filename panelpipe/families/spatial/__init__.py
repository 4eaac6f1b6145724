"""The tests that the static and cross-section families share."""
