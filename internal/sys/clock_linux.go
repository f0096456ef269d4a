package sys

import (
	"fmt"
	"os"
	"sync"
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

// Now reads a monotonic clock that the processes of one time namespace share.
func Now() time.Duration { return startSinceBoot + time.Since(start) }

// ClockOffset returns how far Now is ahead of the machine's own clock. That is 0
// outside a time namespace, and wherever /proc does not say.
var ClockOffset = sync.OnceValue(func() time.Duration {
	offsets, _ := os.ReadFile("/proc/self/timens_offsets")
	var clock string
	var seconds, nanoseconds int64
	_, _ = fmt.Sscan(string(offsets), &clock, &seconds, &nanoseconds) // the monotonic clock comes first
	return time.Duration(seconds)*time.Second + time.Duration(nanoseconds)
})

// Yield offers this thread's CPU to another.
func Yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }
