"""What honest clients can do to help. Nothing here imports a framework."""
