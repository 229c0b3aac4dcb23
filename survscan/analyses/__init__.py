"""One module a command: from a study to its tables. The others here are what those share."""
