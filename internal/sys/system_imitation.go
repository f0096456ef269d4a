//go:build linux && portable

package sys

import (
	"os"

	"golang.org/x/sys/unix"
)

// Under the tag, Linux imitates the weaker of macOS and FreeBSD, so that the tests
// fail if the portable back end leans on something that those systems lack.

const (
	// TempDir is where the default directory of objects lies.
	TempDir = "/tmp"
	// CanYield is false, as on macOS.
	CanYield = false

	monotonicClock = unix.CLOCK_MONOTONIC
	errNoFollow    = unix.ELOOP
	queuedBytes    = unix.TIOCINQ // which is FIONREAD
)

// Yield does nothing.
func Yield() {}

func flush(fd int) error { return unix.Fsync(fd) }

// imposeCapacity makes a pipe as small as a FIFO of macOS.
func (fd FD) imposeCapacity() { _, _ = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, pipeCapacity) }

// wakeIsHidden reports whether macOS would have let a waiter on this pipe sleep on.
// Its poller reports bytes and room, and never that the other end was closed.
func (fd FD) wakeIsHidden(access Access) bool {
	fds := [1]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
	if access == Write {
		fds[0].Events = unix.POLLOUT
	}
	_, err := unix.Poll(fds[:], 0)
	return err == nil && fds[0].Revents&fds[0].Events == 0
}

// readBootID stands in for a sysctl.
func readBootID() ([]byte, error) { return os.ReadFile("/proc/sys/kernel/random/boot_id") }
