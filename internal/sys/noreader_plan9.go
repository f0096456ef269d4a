package sys

// NoReader reports false, since the system's errors are only text.
func NoReader(error) bool { return false }
