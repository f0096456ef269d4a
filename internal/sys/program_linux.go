//go:build !portable

package sys

import (
	"os"
	"path/filepath"
	"unsafe"

	"golang.org/x/sys/unix"
)

// runningProgram leads to the program's file even when that no longer has a name.
const runningProgram = "/proc/self/exe"

// Program returns a path that runs this very program, and the name that it should go by.
func Program() (path, name string) {
	name, err := os.Executable()
	if err != nil {
		return runningProgram, os.Args[0]
	}
	named, errNamed := os.Stat(name)
	running, errRunning := os.Stat(runningProgram)
	if errRunning != nil || errNamed == nil && os.SameFile(named, running) {
		return name, name
	}
	return runningProgram, name
}

// The kernel names a process after the last part of the path that ran it. One that was run
// by runningProgram takes its own name back, for ps to show. This runs on the main thread.
func init() {
	var name [16]byte
	_, _, _ = unix.RawSyscall(unix.SYS_PRCTL, unix.PR_GET_NAME, uintptr(unsafe.Pointer(&name)), 0)
	if unix.ByteSliceToString(name[:]) == filepath.Base(runningProgram) && len(os.Args) > 0 {
		name = [16]byte{}
		copy(name[:len(name)-1], filepath.Base(os.Args[0]))
		_, _, _ = unix.RawSyscall(unix.SYS_PRCTL, unix.PR_SET_NAME, uintptr(unsafe.Pointer(&name)), 0)
	}
}
