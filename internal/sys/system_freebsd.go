package sys

import "golang.org/x/sys/unix"

const (
	// TempDir is where the default directory of objects lies.
	TempDir = "/tmp"
	// CanYield says whether Yield does anything.
	CanYield = true

	monotonicClock = unix.CLOCK_MONOTONIC
	errNoFollow    = unix.EMLINK
)

// Yield offers this thread's CPU to another.
func Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }

func flush(fd int) error { return unix.Fsync(fd) }

func readBootID() ([]byte, error) { return unix.SysctlRaw("kern.boot_id") }
