"""Why a plan gives no more than it does."""
