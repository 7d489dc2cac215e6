"""What a `Method` is made of: families, updates and schedules."""
