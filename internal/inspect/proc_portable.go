//go:build !linux || portable

package inspect

// These systems have no /proc, so a report has no command lines and no families.

func commandOf(int) string { return "" }

func readProcesses() (children map[int][]int, asleep map[int]bool) { return nil, nil }

func keepsAlive(int, uint64) bool { return false }

func inPipeline(_, _ int) bool { return false }
