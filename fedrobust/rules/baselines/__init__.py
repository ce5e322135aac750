"""The defences that security papers compare with. They use the public `Rule` interface alone."""
