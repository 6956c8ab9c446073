"""What the public functions do: each module ties the layers below it together for one task."""
