"""From a mesh to a verified plan: mode finders, allocators, frames and routes."""
