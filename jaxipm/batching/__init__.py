"""Let the user's own `vmap` reach a loop over the batch that suits the platform."""
