"""The prediction-error criterion, its disturbance models, and the searches for both."""
