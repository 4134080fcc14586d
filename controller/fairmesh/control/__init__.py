"""The controller: a core that decides, and a shell that owns its socket, store and planning worker."""
