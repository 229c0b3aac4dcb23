"""The files that survscan writes and reads back: result tables, their sidecars, and saved null models."""
