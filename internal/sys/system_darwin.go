package sys

import (
	"errors"

	"golang.org/x/sys/unix"
)

const (
	// TempDir is not /tmp, from which macOS deletes idle files even if they are open.
	TempDir = "/var/tmp"
	// CanYield is false, since x/sys has no sched_yield for macOS.
	CanYield = false

	monotonicClock = unix.CLOCK_UPTIME_RAW // like Go's clock, it stops while the machine sleeps
	errNoFollow    = unix.ELOOP
)

// Yield does nothing.
func Yield() {}

// flush empties the drive's cache too, which fsync alone does not.
func flush(fd int) error {
	_, err := unix.FcntlInt(uintptr(fd), unix.F_FULLFSYNC, 0)
	if errors.Is(err, unix.ENOTSUP) { // as on a network share
		return unix.Fsync(fd)
	}
	return err
}

func readBootID() ([]byte, error) { return unix.SysctlRaw("kern.bootsessionuuid") }
