"""What every scan shares: its plan, its null models, threads and parts. `kinds/` has the work of each command."""
