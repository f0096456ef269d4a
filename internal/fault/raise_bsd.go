//go:build faults && (darwin || freebsd)

package fault

import (
	"time"

	"golang.org/x/sys/unix"
)

// raise signals the process. Another thread may be the one to act on that, so this one
// gives it time.
func raise(signal unix.Signal) {
	_ = unix.Kill(unix.Getpid(), signal)
	time.Sleep(100 * time.Millisecond)
}
