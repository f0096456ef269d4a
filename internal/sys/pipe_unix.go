//go:build linux || darwin || freebsd

package sys

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// A writing is the progress of one write to a stream.
type writing struct {
	written int
	err     error
}

// advance writes more of p, and reports false if the rest has to wait for room.
func (w *writing) advance(fd FD, p []byte) (over bool) {
	for w.written < len(p) && w.err == nil {
		n, errno := unix.Write(int(fd), p[w.written:])
		w.written += max(n, 0)
		if errors.Is(errno, unix.EAGAIN) {
			return false
		}
		if !errors.Is(errno, unix.EINTR) {
			w.err = os.NewSyscallError("write", errno)
		}
	}
	return true
}

// Queued returns how many bytes the pipe holds.
func (fd FD) Queued() (int, error) {
	n, err := unix.IoctlGetInt(int(fd), queuedBytes)
	return n, os.NewSyscallError("ioctl", err)
}
