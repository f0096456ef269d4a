//go:build !portable

package sys

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

const (
	// MaxTokens is the most single bytes that a pipe can start with, and always take back.
	// They fit in 1 MiB, the largest pipe that Linux by default allows an ordinary user.
	MaxTokens = 1_000_000
	// MaxRecord is the longest write to an empty pipe that no read can come in the middle of.
	MaxRecord = 64 << 10
)

// TokenPipe makes a pipe that ReopenPipe can open, and returns its read end. The portable
// back end needs a FIFO for that, and returns a path that the caller must remove.
func TokenPipe() (r FD, path string, err error) {
	r, w, err := Pipe()
	Close(w)
	return r, "", err
}

// WithFIFOLocked runs do under an exclusive lock for the FIFO fd, which is at path.
func (fd FD) WithFIFOLocked(path string, do func() error) error { return fd.withFlock(do) }

// ReopenPipe opens the pipe of fd again. Unlike a duplicate, the result has an
// O_NONBLOCK flag of its own, which no other process can clear. The portable back end
// gives errors.ErrUnsupported unless path leads to the pipe.
func (fd FD) ReopenPipe(path string, access Access) (FD, error) {
	return OpenFIFO(fmt.Sprintf("/proc/self/fd/%d", fd), access)
}

// AtEOF reports whether the pipe of the read end fd, which is at path, has neither bytes
// nor a writer. It consumes nothing.
func (fd FD) AtEOF(path string) (bool, error) {
	r, w, err := Pipe()
	if err != nil {
		return false, err
	}
	defer Close(r, w)
	var n int64
	err = retry("tee", "", func() (err error) {
		n, err = unix.Tee(int(fd), int(w), 1, unix.SPLICE_F_NONBLOCK)
		return err
	})
	if errors.Is(err, unix.EAGAIN) {
		return false, nil
	}
	return err == nil && n == 0, err
}

// ReservePipe makes sure that the pipe holds at least size bytes.
func (fd FD) ReservePipe(size int) error {
	n, err := unix.FcntlInt(uintptr(fd), unix.F_GETPIPE_SZ, 0)
	if err == nil && n < size {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, size)
	}
	return os.NewSyscallError("enlarge pipe", err)
}
