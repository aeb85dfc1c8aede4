"""SEDs, components, mixing and spectrum priors."""
