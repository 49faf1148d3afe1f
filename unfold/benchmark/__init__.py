"""Speed, memory and scaling, measured side by side with the peers."""
