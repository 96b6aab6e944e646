"""Pictures of where and why a pair differs."""
