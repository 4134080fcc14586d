"""Sets up a testbed's nodes over SSH, through Ansible. See docs/how-to/deploy.md."""
