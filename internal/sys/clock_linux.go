package sys

import (
	"time"

	"golang.org/x/sys/unix"
)

var start, startSinceBoot = calibrate()

// calibrate ties Go's monotonic clock, which is cheap to read, to the
// system's. It keeps the reading that was interrupted least.
func calibrate() (at time.Time, sinceBoot time.Duration) {
	best := time.Hour
	for range 3 {
		var ts unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts)
		if took := time.Since(before); took < best {
			best, at, sinceBoot = took, before, time.Duration(ts.Nano())
		}
	}
	return at, sinceBoot
}

// Now reads a monotonic clock that the processes of one machine share.
func Now() time.Duration { return startSinceBoot + time.Since(start) }

// Yield offers this thread's CPU to another.
func Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }
