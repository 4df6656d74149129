"""A scan: importing, planning, the work of each part, and gathering."""
