"""The style sheet and the scripts that the report embeds."""
