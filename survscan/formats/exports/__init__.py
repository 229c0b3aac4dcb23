"""Tables for other programs, one module each. docs/export.md says what each program does with them."""
