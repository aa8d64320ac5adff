"""Drafts a job from a contractor's delivery: `aem init`."""
