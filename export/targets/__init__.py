"""What each kind of backend needs of an export, whatever the task."""
