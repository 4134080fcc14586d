"""The controller's slow work, on threads, so that nothing can delay the loop that renews leases."""
