"""Tables for other programs. docs/export.md says what each program does with them."""
