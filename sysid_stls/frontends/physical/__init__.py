"""What process models and grey boxes share."""
