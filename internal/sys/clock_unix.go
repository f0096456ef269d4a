//go:build linux || darwin || freebsd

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
		_ = unix.ClockGettime(monotonicClock, &ts)
		if took := time.Since(before); took < best {
			best, at, sinceBoot = took, before, time.Duration(ts.Nano())
		}
	}
	return at, sinceBoot
}

// Now reads a monotonic clock that the processes of one time namespace share.
func Now() time.Duration { return startSinceBoot + time.Since(start) }
