//go:build !portable

package sys

import (
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Portable says that this is not the Linux back end.
	Portable = false
	// TempDir is where the default directory of objects lies.
	TempDir = "/tmp"
	// CanYield says whether Yield does anything.
	CanYield = true

	monotonicClock = unix.CLOCK_MONOTONIC // the one that Go's runtime reads
	errNoFollow    = unix.ELOOP           // O_NOFOLLOW has met a symbolic link
	queuedBytes    = unix.TIOCINQ         // which is FIONREAD
)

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

func readBootID() ([]byte, error) { return os.ReadFile("/proc/sys/kernel/random/boot_id") }
