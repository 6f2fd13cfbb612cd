"""What runs on the user's computer: downloading, bundling, rehearsing, pushing and submitting."""
