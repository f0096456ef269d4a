//go:build faults

package fault

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// raise signals this very thread, which takes effect before its next instruction.
func raise(signal unix.Signal) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), signal)
}
