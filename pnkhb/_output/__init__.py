"""What a run tells the outside: result, state, history, callback and observer."""
