//! Adds what a probe cannot know about a client: its network and its country.
