"""The one way to run a planning job, in this process or in a worker that can be killed."""
