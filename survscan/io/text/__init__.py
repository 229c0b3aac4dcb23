"""Text in and out: the lines of a user's file, the layout of a user's table, and the formatting of result tables."""
