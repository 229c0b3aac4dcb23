"""Text in and out: lines, cells, the layout of a user's table, and the formatting of ours."""
